// Package issuertest is an issuer of tokens, for tests.
package issuertest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/golang-jwt/jwt/v5"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// Audience is that of its tokens.
const Audience = "https://cache.example.org"

// An Issuer publishes one key, and signs with that.
type Issuer struct {
	URL string
	// Down has it refuse every request, and Requests counts them.
	Down     atomic.Bool
	Requests atomic.Int64

	t   testing.TB
	key atomic.Pointer[key]
}

type key struct {
	crypto.Signer
	id     string
	method jwt.SigningMethod
}

// New returns one that its caller serves at url.
func New(t testing.TB, url string) *Issuer {
	i := &Issuer{URL: url, t: t}
	i.Rotate(jwt.SigningMethodES256)
	return i
}

// Start returns one that listens on loopback.
func Start(t testing.TB) *Issuer {
	i := New(t, "")
	server := httptest.NewServer(i)
	t.Cleanup(server.Close)
	i.URL = server.URL
	return i
}

// Rotate replaces the key with one for ES256 or RS256.
func (i *Issuer) Rotate(method jwt.SigningMethod) {
	k, err := &key{id: rand.Text(), method: method}, error(nil)
	if method == jwt.SigningMethodRS256 {
		k.Signer, err = rsa.GenerateKey(rand.Reader, 2048)
	} else {
		k.Signer, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	}
	kit.Check(i.t, err)
	i.key.Store(k)
}

// Token returns one that has those scopes for an hour. A claim in changes takes the place of its own, or with nil removes it.
func (i *Issuer) Token(scope string, changes jwt.MapClaims) string {
	claims := jwt.MapClaims{"iss": i.URL, "sub": "job", "aud": Audience, "exp": time.Now().Add(time.Hour).Unix(), "wlcg.ver": "1.0", "scope": scope}
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, value any) bool { return value == nil })
	k := i.key.Load()
	token := jwt.NewWithClaims(k.method, claims)
	token.Header["kid"] = k.id
	signed, err := token.SignedString(k.Signer)
	kit.Check(i.t, err)
	return signed
}

func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i.Requests.Add(1)
	switch {
	case i.Down.Load():
		w.WriteHeader(http.StatusServiceUnavailable)
	case r.URL.Path == "/.well-known/openid-configuration":
		fmt.Fprintf(w, `{"issuer": %q, "jwks_uri": "%s/keys"}`, i.URL, i.URL)
	default:
		k, set := i.key.Load(), jwkset.NewMemoryStorage()
		public, _ := jwkset.NewJWKFromKey(k.Public(), jwkset.JWKOptions{Metadata: jwkset.JWKMetadataOptions{KID: k.id}})
		_ = set.KeyWrite(r.Context(), public)
		document, _ := set.JSONPublic(r.Context())
		_, _ = w.Write(document)
	}
}
