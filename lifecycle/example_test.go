package lifecycle_test

import (
	"fmt"

	"github.com/tiercache/tiercache/lifecycle"
)

// An order needs no cache around it. Here each keeps 100 items, of which a loop
// reads 120: the case in which LRU keeps just the wrong ones.
func ExampleNewOrder() {
	for _, kind := range []string{"lru", "lfu"} {
		order, kept, hits := lifecycle.NewOrder(kind), map[int]bool{}, 0
		for i := range 1200 {
			item := 1 + i%120
			if kept[item] {
				order.Hit(item)
				hits++
				continue
			}
			if len(kept) == 100 {
				order.Evict(func(victim int) bool {
					delete(kept, victim)
					return true
				})
			}
			order.Add(item, uint64(item))
			kept[item] = true
		}
		fmt.Println(kind, "hits more than half:", hits > 600)
	}
	// Output:
	// lru hits more than half: false
	// lfu hits more than half: true
}
