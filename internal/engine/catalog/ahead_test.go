package catalog_test

import (
	"math/rand/v2"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestAWalkIsListedAhead(t *testing.T) {
	for _, format := range []string{"d%03d/f", "d%03d/e/f", "top/%03d/f"} {
		run(t, time.Second, keys(format, 200), func(r *rig) {
			var took int64
			cost := r.requests(func() { took = milliseconds(func() { r.walk("", func(string) {}) }) })
			r.atMost(format+": milliseconds", took, 25*latency.Milliseconds())
			r.atMost(format+": listings", cost[2], 2+200*int64(max(len(format)/3-1, 1)))
		})
	}
}

func TestLittleIsListedAheadInVain(t *testing.T) {
	dirs := keys("d%03d", 200)
	for name, c := range map[string]struct {
		work func(*rig)
		most int64
	}{
		"one listing":      {func(r *rig) { r.ls("") }, 1},
		"a step":           {func(r *rig) { r.ls(""); r.ls("d077") }, 2},
		"a walk that ends": {func(r *rig) { r.ls(""); r.ls("d000"); r.ls("d001") }, 12},
		"a slow walk":      {func(r *rig) { r.walk("", func(string) { time.Sleep(2 * time.Second) }) }, 210},
		"a random order": {func(r *rig) {
			r.ls("")
			for _, i := range rand.New(rand.NewPCG(kit.Seed(r), 0)).Perm(len(dirs))[:50] {
				r.ls(dirs[i])
			}
		}, 60},
	} {
		run(t, time.Second, keys("d%03d/f", len(dirs)), func(r *rig) { r.atMost(name, r.requests(func() { c.work(r) })[2], c.most) })
	}
}

func TestSmallFilesAreFetchedAheadOfARun(t *testing.T) {
	run(t, time.Second, keys("d/%03d", 200), func(r *rig) {
		var took int64
		cost := r.requests(func() {
			took = milliseconds(func() { r.walk("d", func(key string) { r.want(key, r.cat(key), key) }) })
		})
		r.atMost("milliseconds", took, 20*latency.Milliseconds())
		r.want("requests", cost, [3]int{0, 200, 1})
	})
}

func TestFetchingAheadStopsWhenTheGuessIsWrong(t *testing.T) {
	all := keys("d/%04d", 2000)
	for name, order := range map[string]func(i int) int{
		"backward":           func(i int) int { return 1999 - i },
		"every other":        func(i int) int { return 2 * i },
		"scattered":          func(i int) int { return i * 787 % 2000 },
		"a run, and no more": func(i int) int { return map[bool]int{true: i, false: i * 787 % 2000}[i < 3] },
	} {
		run(t, time.Hour, all, func(r *rig) {
			r.ls("d")
			cost := r.requests(func() {
				for i := range 40 {
					r.cat(all[order(i)])
				}
			})
			r.atMost(name, cost[1], 44)
		})
	}
}
