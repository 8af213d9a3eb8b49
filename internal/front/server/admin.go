package server

import (
	"context"
	"errors"
	"io/fs"
	"net/http"
	"slices"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/stats"
)

const (
	// maxSelection bounds the files that one request's globs may match.
	maxSelection = 1_000_000
	// bulkWorkers is how many files one request works on at once.
	bulkWorkers = 8
	warmStep    = 16 << 20
)

// Selection is the body of a request to warm, evict, pin or unpin. Each entry is origin/key.
type Selection struct {
	Keys  []string `json:"keys"`
	Globs []string `json:"globs"`
}

// Progress is one line of the reply. A reply whose last line is not Finished was cut short.
type Progress struct {
	Files     int   `json:"files"`
	Bytes     int64 `json:"bytes"`
	DoneFiles int   `json:"done_files"`
	DoneBytes int64 `json:"done_bytes"`
	Failures  int   `json:"failures"`
	Finished  bool  `json:"finished,omitempty"`
	// Error says why Path failed; Missing, that it was not found.
	Path    string `json:"path,omitempty"`
	Error   string `json:"error,omitempty"`
	Missing bool   `json:"missing,omitempty"`
}

func (s *Server) routeAdmin() {
	simple := func(route string, do func(context.Context) error) {
		s.mux.HandleFunc(route, func(w http.ResponseWriter, r *http.Request) {
			if err := do(r.Context()); err != nil {
				s.fail(w, r, err)
				return
			}
			w.WriteHeader(http.StatusNoContent)
		})
	}
	simple("POST /admin/lifecycle", s.engine.RunLifecycle)
	simple("POST /admin/reload", func(context.Context) error {
		err := s.node.Reload()
		if err != nil && !errors.Is(err, front.ErrNoReload) {
			return refusedReload{err}
		}
		return err
	})
	s.mux.HandleFunc("GET /admin/inspect/{path...}", s.serveInspect)
	s.mux.HandleFunc("GET /admin/damaged", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, slices.DeleteFunc(s.engine.Damaged(), func(f stats.DamagedFile) bool { return s.node.CheckScope(f.Path) != nil }))
	})
	s.mux.HandleFunc("GET /admin/list/{path...}", func(w http.ResponseWriter, r *http.Request) { s.serveListing(w, r, r.PathValue("path")) })
	s.routeSelection("names", (*bulk).fillNames)
	s.routeBulk("scan", true, whole((*engine.Shard).Survey))
	s.routeBulk("repair", true, whole((*engine.Shard).Repair))
	s.routeBulk("warm", true, warm)
	s.routeBulk("pin", true, whole((*engine.Shard).Pin))
	s.routeBulk("unpin", false, func(_ context.Context, shard *engine.Shard, name string, _ func(int64)) error {
		return shard.Unpin(name)
	})
	s.routeBulk("evict", false, func(_ context.Context, shard *engine.Shard, name string, _ func(int64)) error {
		return shard.Evict(name)
	})
}

// An action works on one file. It may report the bytes that it has done so far.
type action func(ctx context.Context, shard *engine.Shard, name string, done func(int64)) error

// whole makes an action of one that reports no progress.
func whole(do func(*engine.Shard, context.Context, string) error) action {
	return func(ctx context.Context, shard *engine.Shard, name string, _ func(int64)) error {
		return do(shard, ctx, name)
	}
}

func warm(ctx context.Context, shard *engine.Shard, name string, done func(int64)) error {
	f, err := shard.Open(ctx, name, engine.OpenOptions{})
	if err != nil {
		return err
	}
	defer f.Close()
	for off := int64(0); off < f.Size(); off += warmStep {
		if err := f.Prefetch(ctx, off, warmStep); err != nil {
			return err
		}
		done(min(off+warmStep, f.Size()))
	}
	return nil
}

// A refusedReload is the caller's fault, whatever its cause is.
type refusedReload struct{ cause error }

func (e refusedReload) Error() string { return "nothing changed: " + e.cause.Error() }
func (refusedReload) Unwrap() error   { return fs.ErrInvalid }

const maxAdminBody = 8 << 20
