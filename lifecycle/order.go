package lifecycle

// An Order decides which block leaves a tier next. The root package's Order has the contract.
type Order interface {
	Add(slot int, key uint64)
	Hit(slot int)
	Remove(slot int)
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
