package lifecycle

import "github.com/tiercache/tiercache/internal/paged"

// An Order decides which of a set of items leaves next. It knows no locks and no
// sizes. Items are named by slot: small positive numbers, which may be used again
// after an item has left.
type Order interface {
	// Add enters an item. key names it across its stays.
	Add(slot int, key uint64)
	// Hit says that an item was used again.
	Hit(slot int)
	// Remove takes out an item that is leaving for some other reason.
	Remove(slot int)
	// Evict offers items to try, the least valuable first, until try accepts
	// one, and removes that. It reports false if try accepted none.
	Evict(try func(slot int) bool) bool
}

// NewOrder returns an empty order of the kind "lru", "lfu" or "s3fifo", or nil
// for any other name.
func NewOrder(kind string) Order {
	o := new(standalone)
	o.Order = orderOn(&nodeStore{key: func(slot int) uint64 { return *o.keys.At(slot) }}, kind)
	if o.Order == nil {
		return nil
	}
	return o
}

func orderOn(s *nodeStore, kind string) Order {
	switch kind {
	case "lru":
		return &lru{nodeStore: s}
	case "lfu":
		return &lfu{nodeStore: s}
	case "s3fifo":
		return &s3fifo{nodeStore: s}
	}
	return nil
}

// A standalone order keeps the keys that, in a cache, follow from the slots.
type standalone struct {
	Order
	keys paged.Array[uint64]
}

func (o *standalone) Add(slot int, key uint64) {
	*o.keys.Grow(slot) = key
	o.Order.Add(slot, key)
}

// lru evicts the block that was read longest ago.
type lru struct {
	*nodeStore
	queue queue
}

func (o *lru) Add(slot int, _ uint64) { o.push(&o.queue, slot) }
func (o *lru) Hit(slot int)           { o.move(&o.queue, &o.queue, slot) }
func (o *lru) Remove(slot int)        { o.remove(&o.queue, slot) }

func (o *lru) Evict(try func(int) bool) bool { return o.take(&o.queue, try) != 0 }

// A renumbering gives the table's slots, which have gaps, numbers that have none.
type renumbering struct {
	numbers map[int32]int32
	slots   paged.Array[int32]
	free    paged.Numbers
}

func (r *renumbering) add(slot int) int {
	if r.numbers == nil {
		r.numbers = map[int32]int32{}
	}
	n := int(r.free.Take())
	r.numbers[int32(slot)], *r.slots.Grow(n) = int32(n), int32(slot)
	return n
}

// number returns 0 for a slot that has none.
func (r *renumbering) number(slot int) int { return int(r.numbers[int32(slot)]) }

func (r *renumbering) slot(number int) int { return int(*r.slots.At(number)) }

func (r *renumbering) drop(number int) {
	delete(r.numbers, int32(r.slot(number)))
	r.free.Return(uint32(number))
}

// A foreign order is a user's, which is promised small slots.
type foreign struct {
	order Order
	renumbering
}

func (o *foreign) Add(slot int, key uint64) { o.order.Add(o.add(slot), key) }
func (o *foreign) Hit(slot int)             { o.order.Hit(o.number(slot)) }

func (o *foreign) Remove(slot int) {
	o.order.Remove(o.number(slot))
	o.drop(o.number(slot))
}

func (o *foreign) Evict(try func(int) bool) bool {
	return o.order.Evict(func(number int) bool {
		ok := try(o.slot(number))
		if ok {
			o.drop(number)
		}
		return ok
	})
}
