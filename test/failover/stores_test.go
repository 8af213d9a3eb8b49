package failover_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// A quirk changes a request as some store would read it, or answers it and reports true.
type quirk func(w http.ResponseWriter, r *http.Request) bool

func refuse(w http.ResponseWriter, status int, code, message string) bool {
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message)
	return true
}

func TestCommitsOnStoresThatDiffer(t *testing.T) {
	ignoring := func(_ http.ResponseWriter, r *http.Request) bool {
		r.Header.Del("If-None-Match")
		return false
	}
	rejecting := func(w http.ResponseWriter, r *http.Request) bool {
		return r.Header.Get("If-None-Match")+r.Header.Get("If-Match") != "" && r.Method != http.MethodGet && refuse(w, 501, "NotImplemented", "no such header")
	}
	for name, c := range map[string]struct {
		quirk   quirk
		setting string
		refused bool
	}{
		"S3":                          {quirk: func(http.ResponseWriter, *http.Request) bool { return false }},
		"GCS":                         {quirk: kit.AsGoogle},
		"one that ignores conditions": {quirk: ignoring, refused: true},
		"the same, vouched for":       {quirk: ignoring, setting: "off"},
		"B2":                          {quirk: rejecting, refused: true},
		"B2, vouched for":             {quirk: rejecting, setting: "off"},
	} {
		t.Run(name, func(t *testing.T) {
			var log bytes.Buffer
			var requests atomic.Int64
			cfg := onQuirkyS3(t, c.setting, func(w http.ResponseWriter, r *http.Request) bool {
				requests.Add(1)
				return c.quirk(w, r)
			})
			n := mustOpen(t, cfg, nil, tiercache.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
			err := n.write(t.Context(), "f", "data")
			if c.refused {
				_, commitErr := n.Commit(t.Context(), nil)
				if strings.Count(fmt.Sprint(err, commitErr), "origins.o.conditional_writes: off") != 2 {
					t.Errorf("a write gives %v, and a commit %v", err, commitErr)
				}
			} else {
				kit.Check(t, errors.Join(err, n.write(t.Context(), "large", strings.Repeat("x", 9<<20))))
				_, err = n.Commit(t.Context(), []string{"f"})
				kit.Check(t, errors.Join(err, n.Remove(t.Context(), "large")))
				if names, err := n.List(t.Context()); fmt.Sprint(names, err) != "[f] <nil>" {
					t.Errorf("the shard has %v, %v", names, err)
				}
				requests.Store(0)
				_, err = n.Commit(t.Context(), []string{"f"})
				kit.Check(t, err)
				if c.setting == "" && requests.Load() > 6 {
					t.Errorf("a commit took %d HTTP requests", requests.Load())
				}
			}
			advised := len(n.cache.Stats().Admission.UnguardedOrigins) > 0
			kit.Check(t, n.cache.Close())
			if logged := strings.Contains(log.String(), "a second writer"); logged != c.refused || advised != c.refused {
				t.Errorf("warning in the log: %v, and in the stats: %v; want %v", logged, advised, c.refused)
			}
		})
	}
}

func TestAWriterThatMayNotListCreatesButNeverReplaces(t *testing.T) {
	for setting, fails := range map[string]string{"auto": "", "off": "s3:ListBucket"} {
		var written atomic.Bool
		n := mustOpen(t, onQuirkyS3(t, setting, func(w http.ResponseWriter, r *http.Request) bool {
			written.CompareAndSwap(false, r.Method == http.MethodPut)
			return (r.URL.Query().Has("list-type") || !written.Load()) && refuse(w, 403, "AccessDenied", "Access Denied")
		}), nil)
		err := n.write(t.Context(), "f", "data")
		if (err == nil) != (fails == "") || (err != nil && !strings.Contains(err.Error(), fails)) {
			t.Fatalf("with %s, the write gave %v, want %q", setting, err, fails)
		}
		if err != nil {
			continue
		}
		if err := n.write(t.Context(), "f", "other"); !errors.Is(err, fs.ErrExist) {
			t.Errorf("a second write gave %v", err)
		}
	}
}

func TestAnUploadIsBegunAgainAfterAConflict(t *testing.T) {
	var begun atomic.Int64
	n := mustOpen(t, onQuirkyS3(t, "", func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodPost && r.URL.Query().Has("uploads") {
			begun.Add(1)
			return false
		}
		return r.Method == http.MethodPost && begun.Load() == 1 && refuse(w, 409, "ConditionalRequestConflict", "try again")
	}), nil)
	kit.Check(t, n.write(t.Context(), "large", strings.Repeat("x", 9<<20)))
	if begun.Load() != 2 {
		t.Errorf("%d uploads were begun, want 2", begun.Load())
	}
}

func onQuirkyS3(t *testing.T, conditionalWrites string, q quirk) policies.Config {
	backend := s3mem.New()
	kit.Check(t, backend.CreateBucket(kit.Bucket))
	s3 := gofakes3.New(backend).Server()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		if !q(w, r) {
			s3.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	cfg, origin := config(t.TempDir()), (&kit.S3{Endpoint: server.URL}).Origin()
	origin.Writable, origin.ConditionalWrites = true, conditionalWrites
	cfg.Origins["o"] = origin
	return cfg
}
