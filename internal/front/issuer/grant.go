package issuer

import (
	"io/fs"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"
)

// An Op is something that a client does with a path. Several may be or-ed together.
type Op uint8

// The operations.
const (
	// Find is learning what is at a path, as a client does on the way to its own directory.
	Find Op = 1 << iota
	// Stat is learning a file's size, times or checksum.
	Stat
	// Read is reading a file, or listing a directory.
	Read
	Create
	MakeDir
	Delete
)

func (op Op) String() string {
	return map[Op]string{Find: "find", Stat: "stat", Read: "read", Create: "create", MakeDir: "make", Delete: "delete"}[op]
}

// allowedBy has the scopes of WLCG, and then those of SciTokens.
var allowedBy = map[string]Op{
	"storage.read":   Find | Stat | Read,
	"storage.create": Find | Stat | Create | MakeDir,
	"storage.modify": Find | Stat | Create | MakeDir | Delete,
	"storage.stage":  Find | Stat,
	"read":           Find | Stat | Read,
	"write":          Find | Stat | Create | MakeDir | Delete,
}

// A Grant is what a valid token allows.
type Grant struct {
	// User names its subject and its issuer.
	User    string
	expires time.Time
	scopes  []scope
}

// A scope allows ops on the origin/key at path, and on all below it.
type scope struct {
	ops  Op
	path string
	// dir is set if the token has the path with a slash at its end, and so not for a file of that name.
	dir bool
}

// parseScopes returns those of a claim that are about files, with their paths put within base.
func parseScopes(claim, base string) (scopes []scope) {
	for word := range strings.FieldsSeq(claim) {
		name, escaped, _ := strings.Cut(word, ":")
		p, err := url.PathUnescape(escaped)
		if ops := allowedBy[name]; ops != 0 && err == nil && strings.HasPrefix(p, "/") && !slices.Contains(strings.Split(p, "/"), "..") {
			scopes = append(scopes, scope{ops, path.Join(strings.Trim(base, "/"), p), strings.HasSuffix(p, "/")})
		}
	}
	return scopes
}

// Allows reports whether the token is for op on the origin/key in name. A directory's name may end in a slash.
func (g *Grant) Allows(op Op, name string) bool {
	name, isDir := strings.CutSuffix(name, "/")
	return fs.ValidPath(name) && slices.ContainsFunc(g.scopes, func(s scope) bool {
		switch {
		case s.ops&op == 0:
			return false
		case strings.HasPrefix(name, s.path+"/"):
			return true
		case op == Find || op == MakeDir: // clients see to the directories on the way to their own
			return strings.HasPrefix(s.path+"/", name+"/")
		}
		return name == s.path && (isDir || !s.dir)
	})
}
