package lifecycle

// s3fifo is S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi): a small queue that
// soon drops the blocks that are read only once, before a main queue that gives
// a block one more round for each time it was read.
type s3fifo struct {
	links       links
	blocks      []s3fifoBlock // by slot
	small, main queue
	ghosts      ghosts
	dropped     uint32 // from the small queue
}

type s3fifoBlock struct {
	hash   uint32 // of its key
	reads  uint8
	inMain bool
}

func (o *s3fifo) len() int { return o.small.len + o.main.len }

func (o *s3fifo) queueOf(slot int) *queue {
	if o.blocks[slot].inMain {
		return &o.main
	}
	return &o.small
}

func (o *s3fifo) Add(slot int, key uint64) {
	hash := hashKey(key)
	g := o.ghosts.take(hash)
	o.blocks = grow(o.blocks, slot)
	o.blocks[slot] = s3fifoBlock{hash: hash, inMain: g != 0 && int(o.dropped-g.stamp()) < o.len()*9/10}
	o.links.push(o.queueOf(slot), slot)
}

func (o *s3fifo) Hit(slot int)    { o.blocks[slot].reads = min(o.blocks[slot].reads+1, 3) }
func (o *s3fifo) Remove(slot int) { o.links.remove(o.queueOf(slot), slot) }

func (o *s3fifo) Evict(try func(int) bool) bool {
	for o.len() > 0 {
		small := o.small.len > o.len()/10 || o.main.len == 0
		slot := int(o.main.first)
		if small {
			slot = int(o.small.first)
		}
		b := &o.blocks[slot]
		switch {
		case b.reads == 0 && small:
			return o.drop(try) || o.links.take(&o.main, try) != 0
		case b.reads == 0:
			return o.links.take(&o.main, try) != 0 || o.drop(try)
		case small:
			b.reads, b.inMain = 0, true
			o.links.move(&o.small, &o.main, slot)
		default:
			b.reads--
			o.links.move(&o.main, &o.main, slot)
		}
	}
	return false
}

// drop evicts from the small queue.
func (o *s3fifo) drop(try func(int) bool) bool {
	slot := o.links.take(&o.small, try)
	if slot != 0 {
		o.dropped++
		o.ghosts.add(o.blocks[slot].hash, 0, o.dropped, o.len())
	}
	return slot != 0
}
