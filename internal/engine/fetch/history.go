package fetch

import (
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// A file has up to maxStreams streams, and as many strides. A read that begins where one
	// of the latest freshStreams ended is proof enough; further back, that may be chance.
	maxStreams   = 32
	freshStreams = 8
	maxHistories = 4096
	// A history lapses when it has been unused for so many sweeps. Its version may have gone.
	historySweeps = 300
)

// A history is what read-ahead has seen of one file. It belongs to the file and
// not to a handle, so the separate requests of a client add up.
//
// The hot path reports only a block's first read and the first to reach its
// end, so a file is seen in glimpses.
type history struct {
	// Each list has the most recent first.
	streams []*stream
	strides []*stride
	strays  []span // the reads that were part of neither
	// unfollowed counts the strides that were found since a read last followed one.
	unfollowed int
	used       int // histories.sweeps, then
}

type histories struct {
	mu     sync.Mutex
	files  *simplelru.LRU[uint64, *history] // by entry id
	sweeps int
}

func (t *histories) init() { t.files, _ = simplelru.NewLRU[uint64, *history](maxHistories, nil) }

func (t *histories) ofLocked(id uint64) *history {
	h, ok := t.files.Get(id)
	if !ok {
		h = new(history)
		t.files.Add(id, h)
	}
	h.used = t.sweeps
	return h
}

func (t *histories) sweep() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.sweeps++; ; t.files.RemoveOldest() {
		if _, h, ok := t.files.GetOldest(); !ok || t.sweeps-h.used <= historySweeps {
			return
		}
	}
}

// streamOf returns the stream that r continues or begins.
func (h *history) streamOf(r span, blockSize, wasted int64) *stream {
	i := slices.IndexFunc(h.streams, func(s *stream) bool { return s.follows(r, blockSize) })
	if i >= 0 {
		s := h.streams[i]
		doubtful := i >= freshStreams && s.evidence == 0
		if s.advance(r); doubtful {
			s.evidence = min(s.evidence, 1)
		}
		return toFront(h.streams, i)
	}
	if len(h.streams) < maxStreams {
		h.streams = append(h.streams, new(stream))
	}
	// A random read takes the place of another before that of a real stream.
	i = len(h.streams) - 1
	for j := i; j >= freshStreams; j-- {
		if h.streams[j].evidence < sequential {
			i = j
			break
		}
	}
	*h.streams[i] = stream{start: r.from, pos: r.to, limit: maxWindow, wasted: wasted}
	return toFront(h.streams, i)
}

// toFront moves element i to the front, and returns it.
func toFront[T any](list []T, i int) T {
	moved := list[i]
	copy(list[1:i+1], list[:i])
	list[0] = moved
	return moved
}

// pushFront puts v first, and drops what is then beyond maxStreams.
func pushFront[T any](list []T, v T) []T {
	return slices.Insert(list[:min(len(list), maxStreams-1)], 0, v)
}
