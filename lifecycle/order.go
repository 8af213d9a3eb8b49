package lifecycle

// An Order decides which block leaves a tier next. It knows no locks and no
// bytes: the cache calls it from one goroutine at a time, and it must not block.
//
// Blocks are named by slot: small positive numbers, which are used again after
// a block has left, so they can index slices.
type Order interface {
	// Add enters a block. key names it across its stays in the cache.
	Add(slot int, key uint64)
	// Hit says that a block was read again.
	Hit(slot int)
	// Remove takes out a block that is leaving for some other reason.
	Remove(slot int)
	// Evict offers blocks to try, the least valuable first, until try accepts
	// one, and removes that. try refuses blocks that are being read. Evict
	// reports false if it accepted none.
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
