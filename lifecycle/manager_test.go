package lifecycle_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/admission"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/lifecycle"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const block = tiers.ChunkSize

// A rig is a manager of a table with room for 8 blocks on disk, on a fake clock.
type rig struct {
	*testing.T
	*lifecycle.Manager
	table *tiers.Table
}

func run(t *testing.T, yaml string, test func(rig)) {
	synctest.Test(t, func(t *testing.T) {
		cfg, err := policies.Parse([]byte(yaml))
		kit.Check(t, err)
		cfg.Origins["o"], cfg.BlockSize = policies.Origin{}, block
		table, err := tiers.Open(tiers.Options{
			Dirs: []string{t.TempDir()}, BlockSize: block,
			Probe: func(string) (admission.Usage, error) { return admission.Usage{Free: 1 << 40}, nil },
		})
		kit.Check(t, err)
		defer table.Close()
		table.SetCapacity(tiers.Tier2, 9*block-1)
		control := admission.New(table.Disks(), nil, kit.Quiet)
		control.Configure(&cfg)
		m := lifecycle.New(lifecycle.Options{Table: table, Admission: control, Logger: kit.Quiet})
		defer m.Close()
		m.Configure(&cfg)
		_, err = table.Start(t.Context())
		kit.Check(t, err)
		test(rig{t, m, table})
		kit.Check(t, table.Check(nil))
	})
}

// each calls do for a file of 12 blocks, with each of blocks.
func (r rig) each(key string, blocks []int64, do func(e *tiers.Entry, i int64)) {
	e := r.table.Install("o", remote.Object{Key: key, Size: 12 * block, ETag: "v"}, tiers.Account{})
	defer e.Close()
	for _, i := range blocks {
		do(e, i)
	}
}

func (r rig) store(key string, how tiers.Arrival, blocks ...int64) {
	r.each(key, blocks, func(e *tiers.Entry, i int64) {
		_, err := e.Record(i, make([]byte, block))
		kit.Check(r, err)
		kit.Check(r, e.Store(i, make([]byte, block), how))
	})
}

func (r rig) read(key string, blocks ...int64) {
	r.each(key, blocks, func(e *tiers.Entry, i int64) {
		if n, _ := e.ReadMemory(make([]byte, block), i*block, tiers.Query); n == 0 {
			e.ReadDisk(make([]byte, block), i*block, tiers.Query)
		}
	})
}

// want checks the tier of each block of a file: 1, 2 or a dot. Trailing dots may be left out.
func (r rig) want(key, tiersOfBlocks string) {
	r.Helper()
	var got string
	r.each(key, []int64{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}, func(e *tiers.Entry, i int64) { got += string("12."[e.Where(i)]) })
	if got != (tiersOfBlocks + "............")[:12] {
		r.Errorf("%s is %s, want %s", key, got, tiersOfBlocks)
	}
}

var plain tiers.Arrival

func TestLanesGiveWayInOrder(t *testing.T) {
	run(t, "tier2: {eviction: lru}", func(r rig) {
		r.SetPin(tiers.Name{Origin: "o", Key: "pinned"}, true)
		r.store("pinned", plain, 0, 1)
		r.store("ahead", tiers.Arrival{Unread: true, Stream: true}, 0, 1)
		r.store("plain", plain, 0, 1)
		r.store("scanned", tiers.Arrival{Scan: true}, 0, 1)
		r.read("plain", 0)
		r.store("new", plain, 0, 1, 2)
		r.want("scanned", "")
		r.want("plain", "2")
		r.want("ahead", "22")
		time.Sleep(time.Minute) // its stream never came
		r.store("new", plain, 3, 4, 5)
		r.want("ahead", "")
		r.want("pinned", "22")
	})
}

func TestARunExpiresWhatWasNotRead(t *testing.T) {
	run(t, "{tier2: {ttl: 1h}, rules: [{match: o/aging, max_age: 1h}]}", func(r rig) {
		r.store("f", plain, 0, 1, 2)
		r.store("aging", plain, 0)
		time.Sleep(40 * time.Minute)
		r.read("f", 1)
		r.read("aging", 0)
		r.Tick()
		time.Sleep(40 * time.Minute)
		kit.Check(r, r.Manager.Run(r.Context()))
		r.want("f", ".2")
		r.want("aging", "")
	})
}

func TestARunGoesFromHighToLowAndPromotesTheMostRead(t *testing.T) {
	run(t, "{tier1: {high: 100%, low: 99%}, tier2: {eviction: lru, high: 80%, low: 55%}}", func(r rig) {
		r.store("f", plain, 0, 1, 2, 3, 4, 5, 6, 7)
		for _, i := range []int64{0, 1, 1, 1} {
			r.read("f", i)
			r.Tick()
		}
		r.table.SetCapacity(tiers.Tier1, block*3/2)
		kit.Check(r, r.Manager.Run(r.Context()))
		r.want("f", "21....22")
	})
}

func TestBorrowedRoomIsGivenBackFirst(t *testing.T) {
	run(t, "{tier2: {eviction: lru}, quotas: [{match: o/greedy, share: 25%}]}", func(r rig) {
		r.store("old", plain, 0, 1)
		r.store("greedy", plain, 0, 1, 2, 3, 4, 5)
		r.store("new", plain, 0, 1, 2, 3, 4)
		r.want("greedy", "....22")
		r.want("old", ".2")
	})
}
