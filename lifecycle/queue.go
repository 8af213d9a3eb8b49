package lifecycle

import "github.com/tiercache/tiercache/internal/paged"

// A node is all that is kept of a ranked block. There is one for each cached
// block, so it takes 16 bytes, and has nothing for the collector to trace.
type node struct {
	// A block is in one queue at most: its lane's, or one of its Order's.
	prev, next int32
	read       seconds
	note       uint16 // belongs to the Order
	// uses counts the bursts of reads after the first, halved for each idle hour.
	uses uint8
	lane lane
}

// A nodeStore holds nodes by slot, for any number of queues and orders.
type nodeStore struct {
	nodes paged.Array[node]
	// key returns that of a slot which is in an Order, or which try has just accepted.
	key func(slot int) uint64
}

func (s *nodeStore) at(slot int) *node { return s.nodes.At(slot) }

// A queue is a doubly linked list of slots, oldest first. Slot 0 stands for none.
type queue struct {
	first, last int32
	len         int
}

func (s *nodeStore) push(q *queue, slot int) {
	n := s.nodes.Grow(slot)
	n.prev, n.next = q.last, 0
	if q.last == 0 {
		q.first = int32(slot)
	} else {
		s.at(int(q.last)).next = int32(slot)
	}
	q.last = int32(slot)
	q.len++
}

func (s *nodeStore) remove(q *queue, slot int) {
	n := s.at(slot)
	if n.prev == 0 {
		q.first = n.next
	} else {
		s.at(int(n.prev)).next = n.next
	}
	if n.next == 0 {
		q.last = n.prev
	} else {
		s.at(int(n.next)).prev = n.prev
	}
	q.len--
}

// move takes slot from one queue to the end of another, or of the same.
func (s *nodeStore) move(from, to *queue, slot int) {
	s.remove(from, slot)
	s.push(to, slot)
}

// take removes and returns the oldest slot that try accepts, or 0. Those that
// it refuses go to the end, so that they are not asked about again and again.
func (s *nodeStore) take(q *queue, try func(int) bool) int {
	for range q.len {
		slot := int(q.first)
		s.remove(q, slot)
		if try(slot) {
			return slot
		}
		s.push(q, slot)
	}
	return 0
}
