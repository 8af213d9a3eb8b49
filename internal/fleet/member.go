package fleet

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/tiercache/tiercache/internal/codec"
)

const (
	// protocol is the version of all that members say to each other. Those with another are passed over.
	protocol = 1
	// avoidFor is how long a member is not asked for blocks after a request to it has failed. It doubles while the next fail too.
	avoidFor, maxDoublings = 5 * time.Second, 3
)

// A card is what a node tells the others of itself. It must fit memberlist's 512 bytes.
type card struct {
	// Name is kept in the cache's directory, so a node owns the same stripes after a restart.
	Name string
	// Born is when that directory was made, and Started when its process began.
	Born, Started time.Time
	Address       netip.AddrPort // for blocks
	// Grid is its block size if that moves the edges of stripes, and otherwise 0.
	Grid int64
	// Passive is set if it gives only what it has, and Trusts if it must be told of writes.
	Passive, Trusts bool
	// Has holds its stores, and the shards that it works on.
	Has summary
}

func (c *card) encode() []byte {
	var w codec.Writer
	w.Int(protocol)
	w.String(c.Name)
	w.Time(c.Born)
	w.Time(c.Started)
	w.String(c.Address.String())
	w.Int(c.Grid)
	w.Flags(c.Passive, c.Trusts)
	return append(w, c.Has[:]...)
}

func decodeCard(data []byte) (c card, ok bool) {
	r := codec.NewReader(data)
	r.Require(r.Uint() == protocol)
	c.Name, c.Born, c.Started = r.String(), r.Time(), r.Time()
	address, err := netip.ParseAddrPort(r.String())
	c.Address, c.Grid = address, r.Int(maxWant)
	r.Flags(&c.Passive, &c.Trusts)
	return c, copy(c.Has[:], r.Rest()) == len(c.Has) && err == nil && r.Close() == nil && validName.MatchString(c.Name)
}

// A storeHash names a store among the members.
type storeHash [sha256.Size]byte

// A summary is a Bloom filter. One that is wrong costs a request that brings nothing. That is so
// for 1 in 5,000 look-ups on a node with 100 shards, and for 1 in 4 on one with 1,000.
type summary [384]byte

// A trait is something that a summary can hold.
type trait uint64

func hasStore(store storeHash) trait { return trait(binary.LittleEndian.Uint64(store[:])) }

func hasShard(store storeHash, prefix string, writes bool) trait {
	t := trait(xxhash.Sum64String(prefix)) ^ hasStore(store)
	if writes {
		return ^t
	}
	return t
}

const bitsPerTrait = 4

func (t trait) bit(i int) (index int, mask byte) {
	n := int(uint16(t>>(16*i))) % (8 * len(summary{}))
	return n / 8, 1 << (n % 8)
}

func (s *summary) add(t trait) {
	for i := range bitsPerTrait {
		index, mask := t.bit(i)
		s[index] |= mask
	}
}

func (s *summary) has(t trait) bool {
	for i := range bitsPerTrait {
		if index, mask := t.bit(i); s[index]&mask == 0 {
			return false
		}
	}
	return true
}

// A member is a card as it was at one time, and what is known of the process that it is from.
type member struct {
	card
	*process
}

// A process is one run of a node.
type process struct {
	gossipAddress string
	// life ends when it has left, or is taken for dead.
	life context.Context
	end  context.CancelFunc
	// avoidUntil is in Unix nanoseconds. failures counts the times in a row that it has been set.
	avoidUntil, failures atomic.Int64
	// deaf is set if it has not answered the last news of a write.
	deaf atomic.Bool
}

func (p *process) avoided() bool { return time.Now().UnixNano() < p.avoidUntil.Load() }

// avoid takes in a failed request, and reports whether that is the first since one succeeded. Those that fail together count once.
func (p *process) avoid() (first bool) {
	now, until := time.Now(), p.avoidUntil.Load()
	next := now.Add(avoidFor << min(p.failures.Load(), maxDoublings))
	return now.UnixNano() >= until && p.avoidUntil.CompareAndSwap(until, next.UnixNano()) && p.failures.Add(1) == 1
}
