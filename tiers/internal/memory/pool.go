package memory

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/edsrzf/mmap-go"
)

// ErrLimit means that the process has no address space, or no mapping, to spare.
var ErrLimit = fmt.Errorf("%w: out of address space or of mappings; see ulimit -v and vm.max_map_count", syscall.ENOMEM)

// A Pool makes spans, within the process's limits. It is safe for concurrent use.
//
// An anonymous span is a power of two of pages, and is cut from an arena of its
// size. Each arena of a size is as large as all before it, so that a million small
// spans take a dozen mappings. Pages that are never written cost nothing.
type Pool struct {
	lock        bool
	maxSpan     int64
	maxMappings int

	mu       sync.Mutex
	sizes    [64]size // by their logarithm
	mappings int
	mapped   int64
	// refused is when ErrLimit was last returned, and for how much. Finding that out takes system calls.
	refused     time.Time
	refusedSize int64
}

type size struct {
	bytes  int64    // in its arenas
	arenas []*arena // those with a free span
}

type arena struct {
	mapping mmap.MMap
	spans   []byte // the part of mapping that is aligned for huge pages
	// unused is the offset of the first span that was never taken, and free has those that were given back.
	unused int64
	free   []int64
	taken  int
}

// NewPool returns a pool whose resident pages stay out of swap if lock is set.
// maxMappings may be 0, for a quarter of what the system allows.
func NewPool(lock bool, maxMappings int) *Pool {
	if maxMappings == 0 {
		maxMappings = mappingLimit() / 4
	}
	// Linux refuses a single mapping that is larger than its memory.
	largest := max(min(4<<30, physicalMemory()/2, addressLimit()/256), HugePage)
	return &Pool{lock: lock, maxMappings: maxMappings, maxSpan: 1 << (bits.Len64(uint64(largest)) - 1)}
}

// MaxSpan returns the size that anonymous spans should keep within.
func (p *Pool) MaxSpan() int64 { return p.maxSpan }

// Anonymous returns a span of at least n bytes, which take no memory until they are written.
func (p *Pool) Anonymous(n int64) (Span, error) {
	log := bits.Len64(uint64(Pages(n) - 1))
	n = 1 << log
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &p.sizes[log]
	if len(s.arenas) == 0 {
		a, err := p.newArenaLocked(max(min(s.bytes, p.maxSpan)/n*n, n, HugePage))
		if err != nil {
			return Span{}, err
		}
		s.bytes, s.arenas = s.bytes+int64(len(a.spans)), append(s.arenas, a)
	}
	a := s.arenas[0]
	off := a.unused
	if last := len(a.free) - 1; last >= 0 {
		off, a.free = a.free[last], a.free[:last]
	} else {
		a.unused += n
	}
	a.taken++
	if a.full() {
		s.arenas = s.arenas[1:]
	}
	return Span{a.spans[off : off+n : off+n], p, a}, nil
}

func (a *arena) full() bool { return len(a.free) == 0 && a.unused == int64(len(a.spans)) }

func (p *Pool) newArenaLocked(n int64) (*arena, error) {
	if err := p.admitLocked(n + HugePage); err != nil {
		return nil, err
	}
	mem, err := mapAnonymous(n+HugePage, p.lock)
	if err != nil {
		p.mappings, p.mapped = p.mappings-1, p.mapped-n-HugePage
		p.refused, p.refusedSize = time.Now(), n+HugePage
		return nil, errors.Join(ErrLimit, err)
	}
	return &arena{mapping: mem, spans: mem[-uintptr(unsafe.Pointer(&mem[0]))%HugePage:][:n]}, nil
}

// File returns a read-only span of the n bytes at off of f. off is at the start of
// a page. The span outlives f's descriptor, and its name.
func (p *Pool) File(f *os.File, off, n int64, lock bool) (Span, error) {
	n = Pages(n)
	p.mu.Lock()
	err := p.admitLocked(n)
	p.mu.Unlock()
	if err != nil {
		return Span{}, err
	}
	mem, err := mmap.MapRegion(f, int(n), mmap.RDONLY, 0, off)
	if err == nil {
		mem, err = lockOnFault(mem, lock && p.lock)
	}
	if err != nil {
		p.unmapped(n)
		return Span{}, errors.Join(ErrLimit, err)
	}
	return Span{Bytes: mem, pool: p}, nil
}

// admitLocked books a mapping of n bytes. The pool takes at most half of the
// address space that the rest of the process leaves, since the Go runtime dies
// when it cannot have more.
func (p *Pool) admitLocked(n int64) error {
	if p.mappings >= p.maxMappings || (n >= p.refusedSize && time.Since(p.refused) < time.Second) {
		return ErrLimit
	}
	if limit := addressLimit(); limit < unlimited && p.mapped+n > (limit-max(addressUse()-p.mapped, 0))/2 {
		p.refused, p.refusedSize = time.Now(), n
		return ErrLimit
	}
	p.mappings, p.mapped = p.mappings+1, p.mapped+n
	return nil
}

func (p *Pool) unmapped(n int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.mappings, p.mapped, p.refused = p.mappings-1, p.mapped-n, time.Time{}
}

// Free gives up s. An anonymous span's pages must have been discarded.
func (s *Span) Free() {
	mapping := mmap.MMap(s.Bytes)
	if !s.OfFile() {
		if len(s.Bytes) >= HugePage {
			s.Discard(s.Bytes, false) // for its page tables
		}
		mapping = s.pool.takeBack(s)
	}
	if n := int64(len(mapping)); n > 0 {
		_ = mapping.Unmap()
		s.pool.unmapped(n)
	}
}

// takeBack returns the arena's mapping if s was its last span.
func (p *Pool) takeBack(span *Span) mmap.MMap {
	p.mu.Lock()
	defer p.mu.Unlock()
	a, s := span.arena, &p.sizes[bits.Len(uint(len(span.Bytes)-1))]
	if a.full() {
		s.arenas = append(s.arenas, a)
	}
	a.free = append(a.free, int64(uintptr(unsafe.Pointer(&span.Bytes[0]))-uintptr(unsafe.Pointer(&a.spans[0]))))
	a.taken--
	if a.taken > 0 {
		return nil
	}
	s.bytes, s.arenas = s.bytes-int64(len(a.spans)), slices.DeleteFunc(s.arenas, func(other *arena) bool { return other == a })
	return a.mapping
}
