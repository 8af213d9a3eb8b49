package lifecycle

// A queue is a doubly linked list of slots, oldest first. Slot 0 stands for none.
type queue struct {
	first, last int32
	len         int
}

// links holds the pointers of any number of queues, a slot being in at most
// one. It costs 8 bytes a slot, and nothing for the collector to trace.
type links []struct{ prev, next int32 }

// grow extends s so that slot can index it. It leaves less to spare than append
// would, since these slices are a third of the heap.
func grow[S ~[]E, E any](s S, slot int) S {
	if slot < len(s) {
		return s
	}
	if slot >= cap(s) {
		s = append(make(S, 0, slot+16+slot/16), s...)
	}
	return s[:slot+1]
}

func (l *links) push(q *queue, slot int) {
	*l = grow(*l, slot)
	(*l)[slot].prev, (*l)[slot].next = q.last, 0
	if q.last == 0 {
		q.first = int32(slot)
	} else {
		(*l)[q.last].next = int32(slot)
	}
	q.last = int32(slot)
	q.len++
}

func (l *links) remove(q *queue, slot int) {
	prev, next := (*l)[slot].prev, (*l)[slot].next
	if prev == 0 {
		q.first = next
	} else {
		(*l)[prev].next = next
	}
	if next == 0 {
		q.last = prev
	} else {
		(*l)[next].prev = prev
	}
	q.len--
}

// move takes slot from one queue to the end of another, or of the same.
func (l *links) move(from, to *queue, slot int) {
	l.remove(from, slot)
	l.push(to, slot)
}

// take removes and returns the oldest slot that try accepts, or 0. Those that
// it refuses go to the end, so that they are not asked about again and again.
func (l *links) take(q *queue, try func(int) bool) int {
	for range q.len {
		slot := int(q.first)
		l.remove(q, slot)
		if try(slot) {
			return slot
		}
		l.push(q, slot)
	}
	return 0
}
