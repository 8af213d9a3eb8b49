// Package simulate replays a trace of block ids through the cache's own
// eviction orders, and through Belady's optimum.
package simulate

import (
	"container/heap"
	"fmt"
	"slices"

	"github.com/tiercache/tiercache/lifecycle"
)

// Optimum is the name of the policy that knows the future.
const Optimum = "belady"

// Result is what one policy achieved with room for so many blocks.
type Result struct {
	Policy   string  `json:"policy"`
	Blocks   int     `json:"blocks"`
	Requests int     `json:"requests"`
	Hits     int     `json:"hits"`
	HitRatio float64 `json:"hit_ratio"`
}

// Run replays t through one policy.
func (t *Trace) Run(policy string, blocks int) (Result, error) {
	r := Result{Policy: policy, Blocks: blocks, Requests: len(t.Requests)}
	order := lifecycle.NewOrder(policy)
	switch {
	case blocks < 1:
		return r, fmt.Errorf("a cache of %d blocks holds nothing", blocks)
	case policy == Optimum:
		r.Hits = t.optimum(blocks)
	case order != nil:
		r.Hits = t.replay(order, blocks)
	default:
		return r, fmt.Errorf("unknown policy %q: use lru, lfu, s3fifo or %s", policy, Optimum)
	}
	r.HitRatio = float64(r.Hits) / float64(r.Requests)
	return r, nil
}

// Sizes returns caches of 2%, 10% and 30% of the trace's distinct blocks.
func (t *Trace) Sizes() []int {
	n := len(t.IDs)
	return slices.Compact([]int{max(n*2/100, 1), max(n/10, 1), max(n*30/100, 1)})
}

func (t *Trace) replay(order lifecycle.Order, capacity int) (hits int) {
	cached, size := make([]bool, len(t.IDs)+1), 0 // by slot, which is the block's number plus one
	evict := func(slot int) bool {
		cached[slot] = false
		size--
		return true
	}
	for _, block := range t.Requests {
		slot := int(block) + 1
		if cached[slot] {
			hits++
			order.Hit(slot)
			continue
		}
		if size == capacity {
			order.Evict(evict)
		}
		cached[slot] = true
		size++
		order.Add(slot, t.IDs[block])
	}
	return hits
}

// optimum evicts the block whose next request is furthest off.
func (t *Trace) optimum(capacity int) (hits int) {
	end := int32(len(t.Requests))
	next, upcoming := make([]int32, end), slices.Repeat([]int32{end}, len(t.IDs))
	for i, block := range slices.Backward(t.Requests) {
		next[i], upcoming[block] = upcoming[block], int32(i)
	}
	// A cached block is known by the time of its next request. Times that have
	// passed stay in the heap, but below all that count.
	awaited, size := make([]bool, end+1), 0
	var times latestFirst
	for i := range end {
		switch {
		case awaited[i]:
			hits++
		case size == capacity:
			awaited[heap.Pop(&times).(int32)] = false
		default:
			size++
		}
		awaited[next[i]] = true
		heap.Push(&times, next[i])
	}
	return hits
}

type latestFirst []int32

func (h latestFirst) Len() int           { return len(h) }
func (h latestFirst) Less(i, j int) bool { return h[i] > h[j] }
func (h latestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *latestFirst) Push(x any)        { *h = append(*h, x.(int32)) }

func (h *latestFirst) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
