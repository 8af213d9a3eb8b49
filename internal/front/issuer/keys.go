package issuer

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/policies"
)

const (
	// These two are what WLCG's profile recommends.
	refreshAfter = 6 * time.Hour
	keepFor      = 48 * time.Hour

	// Anyone can send a token with an unknown key, so an issuer is asked only so often.
	askEvery, askBurst = 10 * time.Second, 5
	askTimeout         = 5 * time.Second
	maxDocument        = 1 << 20
)

// Options is what a [Verifier] needs of its node.
type Options struct {
	// Dir is where the keys are kept for the next start, or "".
	Dir    string
	Logger *slog.Logger
	// Transport, unless it is nil, stands in for the network.
	Transport http.RoundTripper
}

// A keySet is an issuer's keys as they were at one time.
type keySet struct {
	keyfunc.Keyfunc
	fetched time.Time
}

// A keySource keeps the keys of one issuer.
type keySource struct {
	Options
	url     string
	client  *http.Client
	limit   *rate.Limiter
	flights singleflight.Group
	keys    atomic.Pointer[keySet]
	// failure is that of the last request, or nil.
	failure atomic.Pointer[error]
}

func newKeySource(issuer policies.Issuer, opts Options) (*keySource, error) {
	tlsConfig, err := httpx.LoadTLS(issuer.CAFile, "", "")
	if err != nil {
		return nil, err
	}
	if opts.Transport == nil {
		opts.Transport = &http.Transport{TLSClientConfig: tlsConfig, Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true}
	}
	s := &keySource{Options: opts, url: issuer.URL, limit: rate.NewLimiter(rate.Every(askEvery), askBurst)}
	s.client = &http.Client{Transport: opts.Transport, CheckRedirect: func(r *http.Request, _ []*http.Request) error { return checkSecure(r.URL.String()) }}
	s.load()
	return s, nil
}

func checkSecure(url string) error {
	if !input.IsSecureURL(url) {
		return fmt.Errorf("%.200q is not an https URL", url)
	}
	return nil
}

// current returns the keys that may be used, or nil. Once they are old it has them fetched again, and does not wait.
func (s *keySource) current() *keySet {
	keys := s.keys.Load()
	if keys == nil || time.Since(keys.fetched) >= keepFor {
		return nil
	} else if time.Since(keys.fetched) >= refreshAfter && s.limit.Tokens() >= askBurst {
		s.refresh()
	}
	return keys
}

// keysFor returns the keys to check t with. If none is t's, it first asks the issuer, which may have a new one.
func (s *keySource) keysFor(t *jwt.Token) (*keySet, error) {
	if keys := s.current(); keys != nil {
		if _, err := keys.Keyfunc.Keyfunc(t); err == nil {
			return keys, nil
		}
	}
	<-s.refresh()
	if keys := s.current(); keys != nil {
		return keys, nil
	} else if failure := s.failure.Load(); failure != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoKeys, *failure)
	}
	return nil, ErrNoKeys
}

func (s *keySource) refresh() <-chan singleflight.Result {
	return s.flights.DoChan("", func() (any, error) {
		if !s.limit.Allow() {
			return nil, nil
		}
		if err := s.fetch(); err == nil {
			s.failure.Store(nil)
		} else if s.failure.Swap(&err) == nil {
			s.Logger.Warn("cannot fetch an issuer's keys; any that this node has are used until they are two days old", "issuer", s.url, "error", err)
		}
		return nil, nil
	})
}

func (s *keySource) fetch() error {
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	var metadata struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	document, err := s.get(ctx, strings.TrimSuffix(s.url, "/")+"/.well-known/openid-configuration")
	if err != nil {
		return err
	} else if err := json.Unmarshal(document, &metadata); err != nil {
		return fmt.Errorf("its OpenID configuration: %w", err)
	} else if metadata.Issuer != s.url {
		return fmt.Errorf("it calls itself %.200q, which is what its url must be", metadata.Issuer)
	}
	if document, err = s.get(ctx, metadata.Keys); err != nil {
		return err
	} else if err := s.take(document, time.Now()); err != nil {
		return fmt.Errorf("%s: %w", metadata.Keys, err)
	}
	s.save(document)
	return nil
}

func (s *keySource) get(ctx context.Context, url string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err := errors.Join(err, checkSecure(url)); err != nil {
		return nil, err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", url, resp.Status)
	}
	return io.ReadAll(io.LimitReader(resp.Body, maxDocument))
}

// take puts the keys in a JWK set to use. An answer that has none is taken for a fault of the issuer's.
func (s *keySource) take(document []byte, fetched time.Time) error {
	keys, err := keyfunc.NewJWKSetJSON(document)
	if err != nil {
		return err
	} else if all, _ := keys.Storage().KeyReadAll(context.Background()); len(all) == 0 {
		return errors.New("it has no keys")
	}
	s.keys.Store(&keySet{keys, fetched})
	return nil
}

func (s *keySource) file() string {
	return filepath.Join(s.Dir, fmt.Sprintf("tiercache-issuer-%.8x.json", sha256.Sum256([]byte(s.url))))
}

// save and load carry the keys over a restart. If they fail, the issuer is asked.
func (s *keySource) save(document []byte) {
	if s.Dir != "" && os.WriteFile(s.file()+".new", document, 0o600) == nil {
		_ = os.Rename(s.file()+".new", s.file())
	}
}

func (s *keySource) load() {
	if info, err := os.Stat(s.file()); s.Dir != "" && err == nil {
		document, _ := os.ReadFile(s.file())
		_ = s.take(document, info.ModTime())
	}
}
