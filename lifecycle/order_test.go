package lifecycle_test

import (
	"math/rand/v2"
	"testing"

	"github.com/tiercache/tiercache/lifecycle"
)

// A cache is the least that drives an Order. A block's slot is its number.
type cache struct {
	lifecycle.Order
	capacity int
	has      map[int]bool
}

func newCache(kind string, capacity int) *cache {
	return &cache{lifecycle.NewOrder(kind), capacity, map[int]bool{}}
}

// read reads blocks [from, to), each so many times in a row, and returns how many were cached.
func (c *cache) read(from, to, times int) (hits int) {
	for block := from; block < to; block++ {
		if c.has[block] {
			hits++
			c.Hit(block)
		} else {
			if len(c.has) == c.capacity {
				c.Evict(func(slot int) bool {
					delete(c.has, slot)
					return true
				})
			}
			c.has[block] = true
			c.Add(block, uint64(block))
		}
		for range times - 1 {
			c.Hit(block)
		}
	}
	return hits
}

func (c *cache) loop(from, to, rounds int) (lastHits int) {
	for range rounds {
		lastHits = c.read(from, to, 1)
	}
	return lastHits
}

func TestLFUCountsABurstOnce(t *testing.T) {
	c := newCache("lfu", 100)
	c.loop(1, 91, 2)
	c.read(1000, 1300, 5)
	if hits := c.read(1, 91, 1); hits < 85 {
		t.Errorf("%d of 90 blocks that were used twice outlasted bursts of five reads", hits)
	}
}

func TestLFUAges(t *testing.T) {
	c := newCache("lfu", 100)
	c.loop(1, 101, 50)
	if hits := c.loop(1000, 1100, 40); hits < 95 {
		t.Errorf("%d of 100 newly popular blocks are cached", hits)
	}
}

func TestLFURemembersEvictedBlocks(t *testing.T) {
	c := newCache("lfu", 100)
	c.read(1, 101, 1)
	if hits := c.loop(1000, 1080, 3); hits < 70 {
		t.Errorf("%d of 80 blocks got in on their second use", hits)
	}
}

func TestLFUWidensItsWindowForRecency(t *testing.T) {
	hits := map[string]int{}
	for _, kind := range []string{"lru", "lfu"} {
		c, random := newCache(kind, 200), rand.New(rand.NewPCG(1, 1))
		for i := range 50_000 { // each block is read for a while, and never again
			block := 1 + i/3 + random.IntN(150)
			hits[kind] += c.read(block, block+1, 1)
		}
	}
	if hits["lfu"] < hits["lru"]*95/100 {
		t.Errorf("hits: %v", hits)
	}
}

func TestOrdersOfferEveryBlockAndLoseNone(t *testing.T) {
	for _, kind := range []string{"lru", "lfu", "s3fifo"} {
		c, random := newCache(kind, 30), rand.New(rand.NewPCG(2, 2))
		for range 20_000 {
			block := 1 + random.IntN(60)
			switch op := random.IntN(10); {
			case op == 0 && c.has[block]:
				c.Remove(block)
				delete(c.has, block)
			case op == 1: // all but one block are in use
				evicted := c.Evict(func(slot int) bool {
					if !c.has[slot] {
						t.Fatalf("%s offered block %d, which is not cached", kind, slot)
					}
					return slot == block
				})
				if evicted != c.has[block] {
					t.Fatalf("%s: evicted is %v for a block whose presence is %v", kind, evicted, c.has[block])
				}
				delete(c.has, block)
			default:
				c.read(block, block+1, 1)
			}
		}
	}
}
