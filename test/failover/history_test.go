package failover_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/tiercache/tiercache"
)

// An attempt is one call of Commit. Its name is the commit's metadata.
type attempt struct {
	name   string
	parent *attempt
	// unsure has its writer's attempts before it that failed, on one of which it may be built instead.
	unsure []*attempt
	files  map[string]string
}

func (a *attempt) String() string {
	if a == nil {
		return "nothing"
	}
	return a.name
}

func (a *attempt) content() map[string]string {
	if a == nil {
		return nil
	}
	return a.files
}

// includes reports whether a is b, or was built on it. Anything includes nil.
func (a *attempt) includes(b *attempt) bool {
	for a != b && a != nil {
		a = a.parent
	}
	return a == b
}

// A history is what the engines have been told.
type history struct {
	mu       sync.Mutex
	attempts map[string]*attempt
	// seen has the attempt that was last found to have each generation.
	seen map[int64]*attempt
	// acknowledged is the newest commit that any engine has made or recovered.
	acknowledged *attempt
	// voided are the attempts that an engine was told had not taken effect.
	voided  []*attempt
	held    map[*tiercache.Snapshot]holding
	counter int
	log     []string
	failure string
}

func (h *history) logf(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.log = append(h.log, fmt.Sprintf(format, args...))
}

func (h *history) failf(format string, args ...any) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failure == "" {
		h.failure = fmt.Sprintf(format, args...) + ", after\n" + strings.Join(h.log[max(len(h.log)-400, 0):], "\n")
	}
}

func (h *history) unique(by *host) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.counter++
	return fmt.Sprint(by, h.counter)
}

func (h *history) propose(by *host, parent *attempt, files map[string]string) *attempt {
	a := &attempt{h.unique(by), parent, slices.Clone(by.unsure), files}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.attempts[a.name] = a
	return a
}

// proposed returns all attempts so far.
func (h *history) proposed() []*attempt {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.attempts))
}

// attempt returns the one that made c, or nil.
func (h *history) attempt(c tiercache.Commit) *attempt {
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.attempts[string(c.Metadata)]
	h.seen[c.Generation] = a
	if a != nil && slices.Contains(a.unsure, h.seen[c.Generation-1]) {
		a.parent = h.seen[c.Generation-1]
	}
	return a
}

func (h *history) newest() *attempt {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.acknowledged
}

func (h *history) acknowledge(a *attempt) {
	h.mu.Lock()
	last := h.acknowledged
	if a.includes(last) {
		h.acknowledged = a
	}
	h.mu.Unlock()
	if !a.includes(last) && !last.includes(a) {
		h.failf("both %v and %v were acknowledged, and neither was built on the other", last, a)
	}
}

func (h *history) void(a *attempt) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.voided = append(h.voided, a)
}

// audit has n, which knows nothing, recover the shard, and returns what it found.
func (h *history) audit(n node) *attempt {
	c, err := n.Recover(context.Background())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		h.failf("a fresh node cannot recover: %v", err)
	}
	got := h.attempt(c)
	if !slices.Equal(c.Files, slices.Sorted(maps.Keys(got.content()))) {
		h.failf("a fresh node finds the files %v in %v", c.Files, got)
	}
	for name, want := range got.content() {
		if data, err := n.read(name); data != want {
			h.failf("a fresh node reads %q from %s of %v, and not %q (error: %v)", data, name, got, want, err)
		}
	}
	return got
}

// agree checks what a fresh node found against what the engines have been told.
func (h *history) agree(got *attempt) {
	if !got.includes(h.newest()) {
		h.failf("a fresh node recovers %v, though %v was acknowledged", got, h.newest())
	}
	for _, a := range h.voided {
		if got.includes(a) {
			h.failf("a fresh node recovers %v, though the writer of %v was told that it had not taken effect", got, a)
		}
	}
}
