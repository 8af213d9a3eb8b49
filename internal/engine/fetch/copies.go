package fetch

import (
	"context"
	"errors"
	"sync"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/tiers"
)

// copies has the memory of the views that tier1 has no room for. It may be as much again as the
// buffer of the downloads. It is not taken from that, since a download would wait for a view's release.
type copies struct {
	mu    sync.Mutex
	all   map[copyKey]*sharedCopy
	bytes int64
}

type copyKey struct {
	entry *tiers.Entry
	span
}

// A sharedCopy is one range of one version, for all of its views.
type sharedCopy struct {
	views int // guarded by copies.mu
	// filling has a token while a reader looks at data or fills it.
	filling chan struct{}
	data    []byte // nil until it is whole
}

var errNoRoomToCopy = errors.New("no room for a copy")

// sharedCopy returns a view of the bytes s, which are read only if no other view has them.
func (r *reader) sharedCopy(s span) (View, error) {
	c, release := r.f.joinCopy(copyKey{r.entry, s})
	if c == nil {
		return View{}, errNoRoomToCopy
	}
	data, err := c.fill(r, s)
	if err != nil {
		release()
		return View{}, err
	}
	return View{Data: data, Release: release}, nil
}

func (c *sharedCopy) fill(r *reader, s span) ([]byte, error) {
	select {
	case c.filling <- struct{}{}:
		defer func() { <-c.filling }()
	case <-r.ctx.Done():
		return nil, context.Cause(r.ctx)
	}
	if c.data == nil {
		data := make([]byte, s.to-s.from)
		if _, err := r.read(data, s.from); err != nil {
			return nil, err
		}
		c.data = data
	}
	return c.data, nil
}

// joinCopy returns nil if there is no room for another copy.
func (f *Fetcher) joinCopy(key copyKey) (_ *sharedCopy, release func()) {
	cs, size, owner := &f.copies, key.to-key.from, meter.Of(key.entry.Owner())
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c := cs.all[key]
	if c == nil {
		if cs.bytes+size > max(f.budget.Limit(), maxEagerCopy) {
			return nil, nil
		}
		c = &sharedCopy{filling: make(chan struct{}, 1)}
		cs.all[key], cs.bytes = c, cs.bytes+size
		owner.Copied.Add(size)
	}
	c.views++
	return c, func() {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		c.views--
		if c.views == 0 {
			delete(cs.all, key)
			cs.bytes -= size
			owner.Copied.Add(-size)
		}
	}
}
