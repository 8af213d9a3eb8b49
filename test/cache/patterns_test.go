package cache_test

import (
	"math/rand/v2"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// sparse gives the origin a file whose bytes are all zero, and so take no memory until they are read.
func sparse(r *rig, name string, size int) {
	r.files[name] = make([]byte, size)
	r.origin.PutAs(name, r.files[name], `"zeros"`)
	r.origin.SetFault(kit.Throttle(20*time.Millisecond, 100e6))
}

func TestPatternsAreReadAhead(t *testing.T) {
	const size = 256 * mib
	for name, c := range map[string]struct {
		reads, length int
		at            func(i int) int
	}{
		"backward":                {100, block, func(i int) int { return size - (i+1)*block }},
		"backward in odd pieces":  {2500, 10_000, func(i int) int { return size - 5 - (i+1)*10_000 }},
		"a stride":                {100, 4 * kib, func(i int) int { return 12345 + i*(2*mib+7) }},
		"a short stride":          {100, block, func(i int) int { return i * 3 * block }},
		"a stride within a block": {400, kib, func(i int) int { return i * 64 * kib }},
		"a stride down":           {100, 300 * kib, func(i int) int { return size - (i+1)*2*mib }},
		"two strides":             {160, 4 * kib, func(i int) int { return i%2*size/2 + i/2*(mib+i%2*block) }},
		"up and down":             {160, block, func(i int) int { return []int{size/2 - 30*mib + i/2*block, size/2 - 31*mib - i/2*block}[i%2] }},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, "{tier1: {capacity: 0}, origins: {o: {revalidate: never}}}", func(r *rig) {
				sparse(r, "f", size)
				touched, began := map[int]bool{}, time.Now()
				fetched := r.fetched(func() {
					for i := range c.reads {
						f := r.open("f") // as separate requests would
						r.read(f, c.at(i), c.length)
						r.check(f.Close())
						for b := c.at(i) / block; b*block < c.at(i)+c.length; b++ {
							touched[b] = true
						}
					}
					atMost(r, "time", time.Since(began), time.Duration(min(c.reads, len(touched)))*20*time.Millisecond/4)
				})
				limit := 1.5
				if name == "up and down" {
					limit = 2.3 // a forward stream leads by twice what it has read
				}
				atMost(r, "bytes to those of the blocks read", float64(fetched)/float64(len(touched)*block), limit)
			})
		})
	}
}

func TestManyInterleavedStreamsAreEachReadAhead(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		const streams, blocks = 20, 16
		sparse(r, "f", streams*blocks*block)
		f, began := r.open("f"), time.Now()
		for i := range streams * blocks {
			r.read(f, (i%streams*blocks+i/streams)*block, block)
		}
		atMost(r, "time", time.Since(began), streams*blocks*20*time.Millisecond/3)
	})
}

func TestChanceMakesNoStride(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		const blocks = 1024
		sparse(r, "f", blocks*block)
		f, random, touched := r.open("f"), rand.New(rand.NewPCG(1, 2)), map[int]bool{}
		fetched := r.fetched(func() {
			for range 300 {
				b := random.IntN(blocks)
				touched[b] = true
				r.read(f, b*block, 4*kib)
			}
		})
		equal(r, "blocks fetched", fetched/block, len(touched))
	})
}

func TestStridesThatStopAreGuessedLess(t *testing.T) {
	run(t, "tier1: {capacity: 0}", func(r *rig) {
		const bursts, reads = 20, 4
		sparse(r, "f", 1024*block)
		f := r.open("f")
		fetched := r.fetched(func() {
			for i := range bursts * reads {
				r.read(f, i/reads*50*block+i%reads*(3*block+i/reads), kib)
			}
		})
		atMost(r, "blocks fetched", fetched/block, bursts*reads*6/5)
	})
}

func TestALongStrideLeavesTheWorkingSet(t *testing.T) {
	run(t, "{tier1: {capacity: 0}, tier2: {capacity: 16MiB}}", func(r *rig) {
		r.put("hot", 6*mib)
		for range 5 {
			r.readFile("hot")
			time.Sleep(2 * time.Second)
		}
		sparse(r, "f", 1024*block)
		for f, i := r.open("f"), 0; i < 500; i++ {
			r.read(f, 2*i*block, kib)
		}
		atMost(r, "bytes of the hot file fetched again", r.fetched(func() { r.readFile("hot") }), mib)
	})
}

func TestAStrideThatIsNotKeptFetchesOnlyItsBytes(t *testing.T) {
	run(t, `rules: [{match: "**", cache: false}]`, func(r *rig) {
		sparse(r, "f", 100*mib)
		f := r.open("f")
		equal(r, "bytes", r.fetched(func() {
			for i := range 50 {
				r.read(f, i*mib, kib)
			}
		}), 50*kib)
	})
}
