package issuer_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tiercache/tiercache/internal/front/issuer"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/testkit/issuertest"
	"github.com/tiercache/tiercache/policies"
)

// direct takes requests to a handler with no network.
type direct struct{ http.Handler }

func (d direct) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	d.ServeHTTP(w, r)
	return w.Result(), nil
}

func trusting(t *testing.T, from *issuertest.Issuer, dir string, old *issuer.Verifier) *issuer.Verifier {
	v, err := issuer.New([]policies.Issuer{{URL: from.URL, Audience: issuertest.Audience, Base: "site/vo"}},
		issuer.Options{Dir: dir, Logger: kit.Quiet, Transport: direct{from}}, old)
	kit.Check(t, err)
	return v
}

func TestScopesBoundWhatATokenDoes(t *testing.T) {
	from := issuertest.New(t, "https://issuer.test")
	v := trusting(t, from, "", nil)
	for _, c := range []struct{ scope, path, want string }{
		{"storage.read:/", "site/vo/f", "find stat read"},
		{"storage.read:/", "site/vo/", "find stat read"},
		{"storage.read:/", "site/volume", ""},
		{"storage.read:/a", "site/vo/a", "find stat read"},
		{"storage.read:/a", "site/vo/ab", ""},
		{"storage.read:/a", "site/vo/a/../b", ""},
		{"storage.read:/a", "site/vo/", "find"},
		{"storage.read:/a%20b", "site/vo/a b/f", "find stat read"},
		{"storage.create:/a/b", "site/vo/a/b/f", "find stat create make"},
		{"storage.create:/a/b", "site/vo/a", "find make"},
		{"storage.create:/a/", "site/vo/a", "find make"},
		{"storage.modify:/a openid storage.read:/b", "site/vo/a/f", "find stat create make delete"},
		{"read:/a write:/a", "site/vo/a/f", "find stat read create make delete"},
		{"storage.read", "site/vo/f", ""},
		{"storage.read:/../other storage.read:/%2e%2e/other", "site/other/f", ""},
		{"compute.read:/", "site/vo/f", ""},
	} {
		grant, err := v.Verify(from.Token(c.scope, nil))
		kit.Check(t, err)
		var allowed []string
		for op := issuer.Find; op <= issuer.Delete; op <<= 1 {
			if grant.Allows(op, c.path) {
				allowed = append(allowed, op.String())
			}
		}
		if got := strings.Join(allowed, " "); got != c.want {
			t.Errorf("%s allows %q on %s, want %q", c.scope, got, c.path, c.want)
		}
	}
}

func TestOnlyAGoodTokenPasses(t *testing.T) {
	from := issuertest.New(t, "https://issuer.test")
	v := trusting(t, from, "", nil)
	with := func(claim string, value any) string { return from.Token("storage.read:/", jwt.MapClaims{claim: value}) }
	unsigned, _ := jwt.NewWithClaims(jwt.SigningMethodNone, jwt.MapClaims{"iss": from.URL}).SignedString(jwt.UnsafeAllowNoneSignatureType)
	good, other := strings.Split(with("sub", "a"), "."), strings.Split(with("sub", "b"), ".")
	for token, want := range map[string]string{
		with("aud", []string{"other", issuertest.Audience}): "", with("aud", "https://wlcg.cern.ch/jwt/v1/any"): "", with("aud", "ANY"): "",
		with("wlcg.ver", nil): "", with("nbf", time.Now().Add(5*time.Second).Unix()): "",
		with("aud", "other"): "audience", with("aud", nil): "audience", with("wlcg.ver", "2.0"): "wlcg.ver",
		with("exp", time.Now().Unix()-1): "expired", with("exp", nil): "exp claim", with("nbf", time.Now().Add(time.Hour).Unix()): "not valid yet",
		with("iss", "https://other.test"): "not among", unsigned: "signing method", good[0] + "." + other[1] + "." + good[2]: "signature",
		issuertest.New(t, from.URL).Token("storage.read:/", nil): "not found", "static": "not a JSON",
	} {
		if _, err := v.Verify(token); (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestKeysAreRenewedAndOutlastAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from := issuertest.New(t, "https://issuer.test")
		v := trusting(t, from, "", nil)
		lasting := func() string { return from.Token("", jwt.MapClaims{"exp": time.Now().Add(1000 * time.Hour).Unix()}) }
		want := func(when, token string, passes bool) {
			t.Helper()
			if _, err := v.Verify(token); (err == nil) != passes {
				t.Fatalf("%s: %v", when, err)
			}
			synctest.Wait()
		}
		first := lasting()
		want("at first", first, true)
		from.Rotate(jwt.SigningMethodRS256)
		second := lasting()
		want("with a new key", second, true)
		want("with the key that it replaced", first, false)
		before := from.Requests.Load()
		for range 100 {
			want("again", first, false)
		}
		if asked := from.Requests.Load() - before; asked > 10 {
			t.Errorf("unknown keys caused %d requests", asked)
		}

		from.Down.Store(true)
		time.Sleep(47 * time.Hour)
		v = trusting(t, from, "", v)
		want("in an outage, after a reload", lasting(), true)
		time.Sleep(2 * time.Hour)
		if _, err := v.Verify(second); !errors.Is(err, issuer.ErrNoKeys) {
			t.Errorf("after two days: %v", err)
		}
		from.Down.Store(false)
		want("after the outage", second, true)

		from.Rotate(jwt.SigningMethodES256)
		time.Sleep(7 * time.Hour)
		want("while old keys are fetched again", second, true)
		want("once its key is known to be withdrawn", second, false)
	})
}

func TestKeysOutlastARestart(t *testing.T) {
	from, dir := issuertest.New(t, "https://issuer.test"), t.TempDir()
	for range 2 {
		_, err := trusting(t, from, dir, nil).Verify(from.Token("", nil))
		kit.Check(t, err)
		from.Down.Store(true)
	}
}
