package tiers

import (
	"hash/maphash"
	"iter"
	"sync"

	"github.com/tiercache/tiercache/remote"
)

// names finds the current entries. It is in stripes, so that opens share no lock.
type names struct {
	seed    maphash.Seed
	stripes [256]stripe
}

// A stripe's lock also guards its entries' handles. It may be taken under Table.mu.
type stripe struct {
	sync.Mutex
	// Keys that were names would double the size of the map.
	byHash   map[uint64]*Entry
	collided map[Name]*Entry
	_        [40]byte // to a cache line
}

func (n *names) init() { n.seed = maphash.MakeSeed() }

// lock returns the stripe of name, locked.
func (n *names) lock(name Name) (_ *stripe, hash uint64) {
	hash = maphash.Comparable(n.seed, name)
	s := &n.stripes[uint8(hash)]
	s.Lock()
	return s, hash
}

func (s *stripe) find(name Name, hash uint64) *Entry {
	if e := s.byHash[hash]; e != nil && e.Name() == name {
		return e
	}
	return s.collided[name]
}

func (s *stripe) add(e *Entry, hash uint64) {
	if s.byHash == nil {
		s.byHash, s.collided = map[uint64]*Entry{}, map[Name]*Entry{}
	}
	if s.byHash[hash] == nil {
		s.byHash[hash] = e
	} else {
		s.collided[e.Name()] = e
	}
}

func (s *stripe) remove(e *Entry, hash uint64) {
	if s.byHash[hash] == e {
		delete(s.byHash, hash)
	} else {
		delete(s.collided, e.Name())
	}
}

// Within returns, by name, the current version of every file below dir: a shard,
// a directory, or with the zero Name all. It takes no handles.
func (t *Table) Within(dir Name) (entries []*Entry) {
	t.mu.Lock()
	sorted := t.mu.sorted.Copy() // on write, so the walk holds nobody up
	t.mu.Unlock()
	if dir == (Name{}) {
		return sorted.Items()
	}
	sorted.Ascend(&Entry{version: pack(dir.Origin, remote.Object{Key: dir.keyPrefix()})}, func(e *Entry) bool {
		within := e.Name().Within(dir)
		if within {
			entries = append(entries, e)
		}
		return within
	})
	return entries
}

// From yields, by key, the current version of every file of start's origin from start on. It takes no handles.
func (t *Table) From(start Name) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		t.mu.Lock()
		sorted := t.mu.sorted.Copy()
		t.mu.Unlock()
		sorted.Ascend(&Entry{version: pack(start.Origin, remote.Object{Key: start.Key})}, func(e *Entry) bool {
			return e.Name().Origin == start.Origin && yield(e)
		})
	}
}
