package catalog

import (
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// A sequence is led by at most maxLead files and maxLeadBytes, and an eighth of tier2.
	maxLead      = 32
	maxLeadBytes = 16 << 20
	// maxStray is how many entries a reader may skip, or overtake another by, and still be in its sequence.
	maxStray = 8
	// followFor is how long a sequence is followed after it last had something to fetch.
	followFor = 5 * time.Second
)

// A sequence is a reader that opens a directory's small files in the order of their names.
type sequence struct {
	last, led string // the names that were last opened, and last fetched ahead
	lead      int
}

// Opened takes in that a reader has opened e, and fetches the small files that it will open next. retains is as for [fetch.Retain].
func (t Tree) Opened(e *tiers.Entry, size int64, retains bool) {
	if size > fetch.SmallFile || (e.Status().Missing == 0 && !t.following()) {
		return
	}
	// Where each open asks the origin, the reply to that brings a small file, and fetching ahead would only add requests.
	if t.origin.Revalidate(e.Name().Key) <= policies.Immediately {
		return
	}
	room := min(maxLeadBytes, t.Table.Space(tiers.Tier2).Capacity/8)
	dir, base := split(e.Name())
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.recordLocked(dir)
	if r == nil {
		return
	}
	at, listed := r.base.search(r.base.offsets, base)
	if !listed || !r.sequence.advance(r.base, at) || t.origin.Down() {
		return
	}
	for i, n := at+1, 0; i < min(r.base.Len(), at+1+maxLead+maxStray) && n < r.sequence.lead; i++ {
		next := r.base.At(i)
		if !small(next) {
			continue
		}
		n, room = n+1, room-next.Version.Size
		if room < 0 {
			return
		}
		if next.Name > r.sequence.led {
			r.sequence.led = next.Name
			t.goLocked(func() { t.fetchAhead(next.Version.Key, retains) })
		}
	}
}

func small(e Entry) bool { return e.File && e.Version.Size > 0 && e.Version.Size <= fetch.SmallFile }

// following reports whether the open of a cached file may be part of a sequence. Otherwise that takes no lock.
func (c *Catalog) following() bool {
	until := c.followUntil.Load()
	return until != 0 && (time.Now().UnixNano() < until || !c.followUntil.CompareAndSwap(until, 0))
}

// advance takes in an open of entry at, and reports whether that is what r expected.
func (r *sequence) advance(l *Listing, at int) bool {
	last, known := l.search(l.offsets, r.last)
	if known && at == last {
		return false
	}
	near := known && max(at-last, last-at) <= maxStray
	expected := near && at > last
	for i := last + 1; expected && i < at; i++ {
		expected = !small(l.At(i))
	}
	r.last = string(l.name(l.offsets[at]))
	switch {
	case expected:
		r.lead = min(max(2*r.lead, 2), maxLead)
	case near:
		r.lead /= 2
	default:
		r.lead, r.led = 0, ""
	}
	return expected
}

func (t Tree) fetchAhead(key string, retains bool) {
	h := t.origin.OpenAhead(t.ctx, key, t.counters)
	if h == nil {
		return
	}
	defer h.Close()
	if e := h.Entry(); e.Status().Missing > 0 && e.Object().Size <= fetch.SmallFile {
		t.followUntil.Store(time.Now().Add(followFor).UnixNano())
		if retains {
			h.Retain()
		}
		h.Hint(0, e.Object().Size)
	}
}
