package policies

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/tiercache/tiercache/internal/input"
)

const (
	// DefaultListen is where tiercache serve listens if [Server.Listen] is empty.
	DefaultListen = "127.0.0.1:8480"
	// AllUsers stands for every local user in [Server.LocalUsers].
	AllUsers = "all"
)

// Server configures the daemon and its HTTP routes.
type Server struct {
	// Listen is the address for HTTP. If it is empty, a mount opens no such port.
	Listen string `yaml:"listen"`
	// AdminListen, if set, serves the admin routes, which Listen then does not.
	AdminListen string `yaml:"admin_listen"`
	// Insecure allows an address other than loopback with no tokens or client certificates.
	Insecure bool `yaml:"insecure"`
	// LocalUsers may use a port that needs no token, key or certificate, beside root and the daemon's own user.
	// Each is a name, an id or [AllUsers].
	LocalUsers []string `yaml:"local_users"`
	// Hosts are the names, beside localhost, by which a server with no tokens may be addressed.
	Hosts  []string  `yaml:"hosts"`
	TLS    ServerTLS `yaml:"tls"`
	Tokens Tokens    `yaml:"tokens"`
	S3     S3        `yaml:"s3"`
	Xroot  Xroot     `yaml:"xroot"`

	// AccessLog, if set, is a file that gets a line for each request on any front.
	AccessLog string `yaml:"access_log" kind:"path"`
	// Listing lets a GET of a path that ends in a slash list that directory.
	Listing bool `yaml:"listing"`
	// DrainDelay is how long the daemon goes on serving after SIGTERM, while /readyz fails.
	DrainDelay Duration `yaml:"drain_delay"`
	// MaxRequests bounds the requests for data that are served at once.
	MaxRequests int `yaml:"max_requests"`
	// MaxShards bounds the shards that keys create. Further keys count in their origin's top shard.
	MaxShards int `yaml:"max_shards"`
	// StallTimeout is how long a client may go without taking or sending a byte of a body.
	StallTimeout Duration `yaml:"stall_timeout"`
}

// S3 configures the S3 front, on which a bucket is an origin.
type S3 struct {
	// Listen is empty while it is off.
	Listen string `yaml:"listen"`
	// Domain, if set, also lets a bucket be addressed as BUCKET.Domain.
	Domain string `yaml:"domain"`
	// Keys sign the requests. With none, no signature is checked.
	Keys []S3Key `yaml:"keys"`
}

// An S3Key is a credential that the S3 front accepts.
type S3Key struct {
	ID     string      `yaml:"id"`
	Secret TokenSource `yaml:"secret"`
	// Access is "read", which is the default, or "write".
	Access string `yaml:"access,omitempty" kind:"choice"`
	// Origins are those that it is for. Left out, it is for all.
	Origins []string `yaml:"origins,omitempty" kind:"narrows"`
	// Paths are globs over origin/key, as in a [Rule], that bound all that it does. Left out, there is no bound.
	Paths []string `yaml:"paths,omitempty" kind:"narrows"`
}

// Xroot configures the front that speaks XRootD's protocol.
type Xroot struct {
	// Listen is empty while it is off.
	Listen string `yaml:"listen"`
}

// ServerTLS names PEM files. With ClientCAFile, every client needs a certificate from it.
type ServerTLS struct {
	CertFile     string `yaml:"cert_file" kind:"path"`
	KeyFile      string `yaml:"key_file" kind:"path"`
	ClientCAFile string `yaml:"client_ca_file" kind:"path"`
}

// Tokens are the bearer tokens. Each allows all that those before it do. Once
// any is set, every route but the probes and the dashboard's page needs one.
type Tokens struct {
	Read  TokenSource `yaml:"read"`
	Write TokenSource `yaml:"write"`
	Admin TokenSource `yaml:"admin"`
	// Issuers are those whose tokens are accepted for files, as far as each token's scopes go.
	Issuers []Issuer `yaml:"issuers,omitempty"`
}

func (t Tokens) set() bool {
	return cmp.Or(t.Read, t.Write, t.Admin) != TokenSource{} || len(t.Issuers) > 0
}

// An Issuer signs JSON Web Tokens in the profile of WLCG or of SciTokens.
type Issuer struct {
	// URL is what its tokens have as iss. Its keys are found there by OpenID discovery.
	URL string `yaml:"url"`
	// Audience is what a token for this cache has as aud. One for any audience is accepted too.
	Audience string `yaml:"audience"`
	// Base is the origin, or origin/prefix, that the paths in its scopes are within.
	Base string `yaml:"base"`
	// CAFile adds trusted roots for its URL, as PEM.
	CAFile string `yaml:"ca_file,omitempty" kind:"path"`
}

func (ps *problems) issuers(issuers []Issuer, origins map[string]Origin) {
	for i, issuer := range issuers {
		key := fmt.Sprintf("server.tokens.issuers[%d]", i)
		if !input.IsSecureURL(issuer.URL) {
			ps.add(key+".url", "must be an https URL, such as https://issuer.example.org, or an http one on loopback")
		}
		if issuer.Audience == "" {
			ps.add(key+".audience", "is missing: give what tokens for this cache have as aud, such as https://cache.example.org")
		}
		base := strings.Trim(issuer.Base, "/")
		origin, _, _ := strings.Cut(base, "/")
		if _, known := origins[origin]; base == "." || !fs.ValidPath(base) || (!known && len(origins) > 0) { // with none, they are yet to come from flags
			ps.add(key+".base", "%q is not an origin, or origin/prefix", issuer.Base)
		}
	}
}

func (ps *problems) server(s Server) {
	hasTokens := s.Tokens.set()
	ps.listener("server.listen", cmp.Or(s.Listen, DefaultListen), s, "server.tokens", hasTokens)
	for i, name := range s.LocalUsers {
		if name == "" || strings.ContainsAny(name, ", :") {
			ps.add(fmt.Sprintf("server.local_users[%d]", i), "%q is not one user: write a list, such as [alice, 990], or all", name)
		}
	}
	addresses := []string{cmp.Or(s.Listen, DefaultListen), s.AdminListen, s.S3.Listen, s.Xroot.Listen}
	for i, key := range []string{"server.s3.listen", "server.xroot.listen"} {
		if addr := addresses[i+2]; addr != "" && !strings.HasSuffix(addr, ":0") && slices.Contains(addresses[:i+2], addr) {
			ps.add(key, "%s is taken by another front", addr)
		}
	}
	if s.AdminListen != "" {
		ps.listener("server.admin_listen", s.AdminListen, s, "server.tokens", hasTokens)
	}
	if s.Xroot.Listen != "" {
		ps.listener("server.xroot.listen", s.Xroot.Listen, s, "server.tokens", hasTokens)
		if hasTokens && s.TLS.CertFile == "" {
			ps.add("server.xroot.listen", "needs server.tls beside server.tokens, since a client sends its token under TLS alone")
		}
	}
	if (s.TLS.CertFile == "") != (s.TLS.KeyFile == "") || (s.TLS.ClientCAFile != "" && s.TLS.CertFile == "") {
		ps.add("server.tls", "cert_file and key_file go together, and client_ca_file needs them")
	}
	for _, t := range []TokenSource{s.Tokens.Read, s.Tokens.Write, s.Tokens.Admin} {
		if err := t.check(); err != nil {
			ps.add("server.tokens", "a token %v", err)
		}
	}
	if s.MaxRequests < 1 || s.MaxShards < 1 {
		ps.add("server", "max_requests and max_shards must be at least 1")
	}
	if s.StallTimeout <= Immediately {
		ps.add("server.stall_timeout", "must be a positive duration")
	}
}

var (
	keyID    = regexp.MustCompile(`^[\w.@+=-]+$`)
	hostName = regexp.MustCompile(`^[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*$`)
)

func (ps *problems) s3(s Server, origins map[string]Origin) {
	if s.S3.Listen != "" {
		ps.listener("server.s3.listen", s.S3.Listen, s, "server.s3.keys", len(s.S3.Keys) > 0)
		if s.Tokens.set() && len(s.S3.Keys) == 0 {
			ps.add("server.s3.keys", "are needed beside server.tokens, which an S3 client cannot send")
		}
	}
	if s.S3.Domain != "" && !hostName.MatchString(s.S3.Domain) {
		ps.add("server.s3.domain", "%q is not a host name, such as s3.example.org, with no port", s.S3.Domain)
	}
	for i, k := range s.S3.Keys {
		key := fmt.Sprintf("server.s3.keys[%d]", i)
		if !keyID.MatchString(k.ID) {
			ps.add(key+".id", "must be one word of letters, digits and _ . @ + = -")
		} else if slices.ContainsFunc(s.S3.Keys[:i], func(other S3Key) bool { return other.ID == k.ID }) {
			ps.add(key+".id", "%q is used twice", k.ID)
		}
		if k.Secret == (TokenSource{}) {
			ps.add(key+".secret", "is missing: give it, or a source such as {env: READER_SECRET}")
		} else if err := k.Secret.check(); err != nil {
			ps.add(key+".secret", "%v", err)
		}
		ps.keyPaths(key+".paths", k, origins)
		ps.oneOf(key+".access", cmp.Or(k.Access, "read"), "read", "write")
		if k.Origins != nil && len(k.Origins) == 0 {
			ps.add(key+".origins", "is empty: name some, or leave it out for all")
		}
		for _, name := range k.Origins {
			if _, known := origins[name]; !known && len(origins) > 0 { // with none, they are yet to come from flags
				ps.add(key+".origins", "%q is not an origin", name)
			}
		}
	}
}

func (ps *problems) keyPaths(key string, k S3Key, origins map[string]Origin) {
	if k.Paths != nil && len(k.Paths) == 0 {
		ps.add(key, "is empty: name some, or leave it out for all")
	}
	names := k.Origins
	if names == nil {
		names = slices.Collect(maps.Keys(origins))
	}
	for _, glob := range k.Paths {
		before := len(*ps)
		ps.glob(key, glob)
		first, _, _ := strings.Cut(glob, "/")
		begins := func(name string) bool { return doublestar.MatchUnvalidated(first, name) }
		if len(*ps) == before && len(names) > 0 && !slices.ContainsFunc(names, begins) {
			ps.add(key, "%q does not begin with the name of one of the key's origins, as %q does", glob, slices.Min(names)+"/**")
		}
	}
}

var usualPorts = map[string]string{"server.s3.listen": "8482", "server.xroot.listen": "1094"}

// listener checks an address. guard is the key of the credentials that it takes, and guarded whether there are any.
func (ps *problems) listener(key, addr string, s Server, guard string, guarded bool) {
	if ps.address(key, addr, "127.0.0.1:"+cmp.Or(usualPorts[key], "8480")) && !input.IsLoopback(addr) && !guarded && s.TLS.ClientCAFile == "" && !s.Insecure {
		ps.add(key, "%s would let anyone read the origins: set %s or server.tls.client_ca_file, or else insecure: true", addr, guard)
	}
}
