package lifecycle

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
	switch kind {
	case "lru":
		return new(lru)
	case "lfu":
		return new(lfu)
	case "s3fifo":
		return new(s3fifo)
	}
	return nil
}

// lru evicts the block that was read longest ago.
type lru struct {
	links links
	queue queue
}

func (o *lru) Add(slot int, _ uint64) { o.links.push(&o.queue, slot) }
func (o *lru) Hit(slot int)           { o.links.move(&o.queue, &o.queue, slot) }
func (o *lru) Remove(slot int)        { o.links.remove(&o.queue, slot) }

func (o *lru) Evict(try func(int) bool) bool { return o.links.take(&o.queue, try) != 0 }
