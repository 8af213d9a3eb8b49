package mount

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/remote"
)

// retryWithin is how long a file is kept open for the kernel's second try.
const retryWithin = 3 * time.Second

// retries has the files that an open found in place of its node's version. After ESTALE the
// kernel looks the name up and opens it again, but only once, so that try must not fail.
type retries struct {
	mu   sync.Mutex
	open map[retry]*engine.File
}

type retry struct {
	thread uint32
	key    string
}

func retryOf(request context.Context, key string) retry {
	caller, _ := fuse.FromContext(request)
	return retry{caller.Pid, key}
}

func versionOfOpen(f *engine.File) remote.Object { return f.Handle().Entry().Object() }

// keep takes over f.
func (r *retries) keep(id retry, f *engine.File) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.open == nil {
		r.open = map[retry]*engine.File{}
	}
	if old := r.open[id]; old != nil {
		_ = old.Close()
	}
	r.open[id] = f
	time.AfterFunc(retryWithin, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.open[id] == f {
			delete(r.open, id)
			_ = f.Close()
		}
	})
}

// version returns that of the file that is kept, and its [unmarkedEntry].
func (r *retries) version(id retry) (version remote.Object, entry uint64, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if f := r.open[id]; f != nil {
		return versionOfOpen(f), unmarkedEntry(f), true
	}
	return version, 0, false
}

// take returns nil if nothing is kept.
func (r *retries) take(id retry) *engine.File {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer delete(r.open, id)
	return r.open[id]
}
