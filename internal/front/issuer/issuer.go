// Package issuer checks the JSON Web Tokens of WLCG and SciTokens, and says what each allows.
package issuer

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tiercache/tiercache/policies"
)

const (
	// maxChecked is how many tokens are remembered, so that each request need not pay for a signature.
	maxChecked = 4096
	// earlyBy is how far an issuer's clock may be ahead of ours. A token that has expired gets no such grace.
	earlyBy = time.Minute
)

var (
	// anyAudience has what WLCG and SciTokens put in a token that is for every service.
	anyAudience = []string{"https://wlcg.cern.ch/jwt/v1/any", "ANY"}
	// algorithms leaves out HMAC, with which a public key would do for signing.
	algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}

	// ErrNotJWT means that a token is of some other kind.
	ErrNotJWT = errors.New("it is not a JSON Web Token")
	// ErrNoKeys means that a token may be good, but its issuer cannot be asked.
	ErrNoKeys = errors.New("the issuer's keys cannot be had")
)

// A Verifier checks the tokens of one configuration's issuers. It is safe for concurrent use.
type Verifier struct {
	issuers []policies.Issuer
	sources map[string]*keySource // by URL
	checked *lru.Cache[[sha256.Size]byte, checked]
}

// checked is a token whose signature is good, for as long as its issuer has those keys.
type checked struct {
	grant  *Grant
	source *keySource
	keys   *keySet
}

// New returns a Verifier that has the keys of old, which may be nil. It makes no request.
func New(issuers []policies.Issuer, opts Options, old *Verifier) (*Verifier, error) {
	v := &Verifier{issuers: issuers, sources: map[string]*keySource{}}
	v.checked, _ = lru.New[[sha256.Size]byte, checked](maxChecked)
	for _, issuer := range issuers {
		source, err := newKeySource(issuer, opts)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", issuer.URL, err)
		}
		if old != nil && old.sources[issuer.URL] != nil {
			source.keys.Store(old.sources[issuer.URL].keys.Load())
		}
		v.sources[issuer.URL] = cmp.Or(v.sources[issuer.URL], source)
	}
	return v, nil
}

type claims struct {
	jwt.RegisteredClaims
	Scope   string `json:"scope"`
	Version string `json:"wlcg.ver"`
}

// Verify returns what token allows. It waits for the issuer only if it lacks the token's key.
func (v *Verifier) Verify(token string) (*Grant, error) {
	if len(v.issuers) == 0 || strings.Count(token, ".") != 2 {
		return nil, ErrNotJWT
	}
	hash := sha256.Sum256([]byte(token))
	c, ok := v.checked.Get(hash)
	if !ok || c.source.current() != c.keys {
		var err error
		if c, err = v.check(token); err != nil {
			return nil, err
		}
		v.checked.Add(hash, c)
	}
	if !time.Now().Before(c.grant.expires) {
		return nil, jwt.ErrTokenExpired
	}
	return c.grant, nil
}

func (v *Verifier) check(token string) (c checked, err error) {
	var said claims
	var noKey error // the parser's account of it would be long
	_, err = jwt.ParseWithClaims(token, &said, func(t *jwt.Token) (key any, _ error) {
		c.source = v.sources[said.Issuer]
		if c.source == nil {
			noKey = fmt.Errorf("its issuer, %.200q, is not among server.tokens.issuers", said.Issuer)
			return nil, noKey
		}
		c.keys, noKey = c.source.keysFor(t)
		if noKey == nil {
			key, noKey = c.keys.Keyfunc.Keyfunc(t)
		}
		return key, noKey
	}, jwt.WithValidMethods(algorithms), jwt.WithExpirationRequired(), jwt.WithLeeway(earlyBy))
	if err != nil {
		return c, cmp.Or(noKey, err)
	} else if said.Version != "" && !strings.HasPrefix(said.Version, "1.") {
		return c, fmt.Errorf("its wlcg.ver, %.20q, is not known", said.Version)
	}
	c.grant = &Grant{User: said.Subject + " of " + said.Issuer, expires: said.ExpiresAt.Time}
	err = fmt.Errorf("its aud, %.200q, does not have the audience in server.tokens.issuers", said.Audience)
	for _, issuer := range v.issuers {
		meant := func(audience string) bool {
			return audience == issuer.Audience || slices.Contains(anyAudience, audience)
		}
		if issuer.URL == said.Issuer && slices.ContainsFunc(said.Audience, meant) {
			c.grant.scopes, err = append(c.grant.scopes, parseScopes(said.Scope, issuer.Base)...), nil
		}
	}
	return c, err
}
