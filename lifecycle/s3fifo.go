package lifecycle

// s3fifo is S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi): a small queue that
// soon drops the blocks that are read only once, before a main queue that gives
// a block one more round for each time it was read.
type s3fifo struct {
	*nodeStore
	small, main queue
	dropped     ghosts // from the small queue
}

// A block's note has its reads below this bit.
const inMain = 4

func (o *s3fifo) len() int { return o.small.len + o.main.len }

func (o *s3fifo) Add(slot int, key uint64) {
	q, note := &o.small, uint16(0)
	if _, ok := o.dropped.take(key, 0); ok {
		q, note = &o.main, inMain
	}
	o.push(q, slot)
	o.at(slot).note = note
}

func (o *s3fifo) Hit(slot int) {
	if n := o.at(slot); n.note%inMain < 3 {
		n.note++
	}
}

func (o *s3fifo) Remove(slot int) {
	if o.at(slot).note >= inMain {
		o.remove(&o.main, slot)
	} else {
		o.remove(&o.small, slot)
	}
}

func (o *s3fifo) Evict(try func(int) bool) bool {
	for o.len() > 0 {
		small := o.small.len > o.len()/10 || o.main.len == 0
		slot := int(o.main.first)
		if small {
			slot = int(o.small.first)
		}
		switch n := o.at(slot); {
		case n.note == 0:
			return o.drop(try) || o.take(&o.main, try) != 0
		case n.note == inMain:
			return o.take(&o.main, try) != 0 || o.drop(try)
		case small:
			n.note = inMain
			o.move(&o.small, &o.main, slot)
		default:
			n.note--
			o.move(&o.main, &o.main, slot)
		}
	}
	return false
}

// drop evicts from the small queue.
func (o *s3fifo) drop(try func(int) bool) bool {
	slot := o.take(&o.small, try)
	if slot != 0 {
		o.dropped.add(o.key(slot), 0, 0, o.len()*9/10)
	}
	return slot != 0
}
