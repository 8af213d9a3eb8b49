package front

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/policies"
)

// A Right includes those before it.
type Right int

// The rights.
const (
	Anyone Right = iota
	Read
	Write
	Admin
)

func (r Right) String() string { return [...]string{"no", "read", "write", "admin"}[r] }

// A token is kept as its hash, so that comparing takes the same time whatever the lengths.
type token struct {
	hash  [sha256.Size]byte
	right Right
}

func loadTokens(cfg policies.Tokens) (tokens []token, err error) {
	for r, source := range [...]policies.TokenSource{Read: cfg.Read, Write: cfg.Write, Admin: cfg.Admin} {
		secret, err := source.Load()
		if err != nil {
			return nil, err
		}
		if secret != "" {
			tokens = append(tokens, token{sha256.Sum256([]byte(secret)), Right(r)})
		}
	}
	return tokens, nil
}

// A Caller is what a request shows of its sender. Any field may be empty.
type Caller struct {
	Token string
	// Host is the name that it addressed, in a protocol that a web page can speak.
	Host string
	// TLS is set if it came that way.
	TLS bool
	// Conn is nil if it came through an embedder's own server.
	Conn *Conn
}

// A Refusal says why a caller lacks a right.
type Refusal struct {
	Reason string
	// Unknown is set if the caller showed no valid token, and could try one.
	Unknown bool
	// Passing is set if its token could not be checked just now.
	Passing bool
}

// Refuse returns nil if c has the right need.
func (set *Settings) Refuse(c Caller, need Right) *Refusal {
	switch {
	case need == Anyone:
		return nil
	case !set.HasTokens():
		if no := set.RefuseUser(c.Conn); no != nil {
			return no
		}
		// A browser holds no token, and checks a certificate's name.
		if c.TLS || (set.Insecure && need == Read) || set.knownHost(c.Host) {
			return nil
		}
		return &Refusal{Reason: "unknown host name: add it to server.hosts, or set server.tokens"}
	}
	granted := set.rightOf(c.Token)
	if granted >= need {
		return nil
	}
	no := &Refusal{Reason: "this needs the " + need.String() + " token"}
	if granted == Anyone {
		_, err := set.issuers.Verify(c.Token)
		no.Unknown = err != nil
		if no.Unknown && c.Token != "" {
			no.Reason += ", and the one that was sent is not known"
		}
	}
	return no
}

// RefuseFile returns nil if c may do op on the origin/key in path, by its right or by the scopes of an issuer's token.
func (set *Settings) RefuseFile(c Caller, op issuer.Op, path string) *Refusal {
	need := Write
	if op == issuer.Find || op == issuer.Stat || op == issuer.Read {
		need = Read
	}
	grant, no := set.grantOf(c, need)
	if grant != nil && !grant.Allows(op, path) {
		return &Refusal{Reason: fmt.Sprintf("the token's scopes do not allow it to %v %s", op, path)}
	}
	return no
}

// RefuseLogin returns nil if c may read, or has any token of an issuer's. It also reports which.
func (set *Settings) RefuseLogin(c Caller) (no *Refusal, issued bool) {
	grant, no := set.grantOf(c, Read)
	return no, grant != nil
}

// grantOf returns what an issuer's token allows c. For any other caller it returns what Refuse does.
func (set *Settings) grantOf(c Caller, need Right) (*issuer.Grant, *Refusal) {
	grant, err := set.issuers.Verify(c.Token)
	switch {
	case err == nil:
		return grant, nil
	case errors.Is(err, issuer.ErrNotJWT) && set.tokens == nil && set.HasTokens():
		return nil, &Refusal{Reason: "this needs a token from one of server.tokens.issuers", Unknown: true}
	case errors.Is(err, issuer.ErrNotJWT) || set.rightOf(c.Token) != Anyone:
		return nil, set.Refuse(c, need)
	}
	return nil, &Refusal{Reason: "the token is refused: " + err.Error(), Unknown: true, Passing: errors.Is(err, issuer.ErrNoKeys)}
}

// HasTokens reports whether any token or issuer is set.
func (set *Settings) HasTokens() bool { return set.tokens != nil || len(set.Tokens.Issuers) > 0 }

// loadUsers returns the ids of root, of this process's user and of names. It returns nil for all users.
func loadUsers(names []string) ([]uint32, error) {
	ids := []uint32{0, uint32(os.Geteuid())}
	for _, name := range names {
		if strings.EqualFold(name, policies.AllUsers) {
			return nil, nil
		}
		id, err := strconv.ParseUint(name, 10, 32)
		if err != nil {
			u, err := user.Lookup(name)
			if err != nil {
				return nil, fmt.Errorf("%w; a user who is not in /etc/passwd must be given by id", err)
			}
			id, _ = strconv.ParseUint(u.Uid, 10, 32)
		}
		ids = append(ids, uint32(id))
	}
	return ids, nil
}

// asksForUser reports whether a port with no token or key admits only some users.
// A public one has been opened to anyone with insecure.
func (set *Settings) asksForUser(public bool) bool {
	return set.users != nil && set.TLS.ClientCAFile == "" && (!public || !set.Insecure)
}

// RefuseUser returns nil if the user at the other end of c, which may be nil, needs no token or key.
func (set *Settings) RefuseUser(c *Conn) *Refusal {
	if c == nil || !set.asksForUser(c.public) {
		return nil
	}
	uid, err := c.user()
	if err != nil {
		return &Refusal{Reason: fmt.Sprintf("cannot tell whether the user is among server.local_users: %v", err)}
	} else if !slices.Contains(set.users, uid) {
		return &Refusal{Reason: fmt.Sprintf("user %d may not use this port: add that id to server.local_users, or set server.tokens", uid)}
	}
	return nil
}

func (set *Settings) rightOf(secret string) (granted Right) {
	hash := sha256.Sum256([]byte(secret))
	for _, t := range set.tokens {
		if subtle.ConstantTimeCompare(hash[:], t.hash[:]) == 1 {
			granted = t.right
		}
	}
	return granted
}

// knownHost reports whether host is one that no web page can bring about by
// pointing a name of its own at this machine.
func (set *Settings) knownHost(host string) bool {
	if h, _, err := net.SplitHostPort(host); err == nil {
		host = h
	}
	return host == "" || net.ParseIP(strings.Trim(host, "[]")) != nil || strings.EqualFold(host, "localhost") ||
		slices.ContainsFunc(set.Hosts, func(known string) bool { return strings.EqualFold(known, host) })
}
