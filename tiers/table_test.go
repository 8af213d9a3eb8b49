package tiers_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tiercache/tiercache/internal/knobs"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/tiers"
)

func TestCapacityIsAHardLimit(t *testing.T) {
	r := newRig(t, tiers.Options{})
	e := r.install("f", "1")
	defer e.Close()
	for i := range int64(41) {
		kit.Check(t, store(e, i, tiers.Arrival{}))
		if used, memory := r.diskUse(), r.Space(tiers.Tier1); used > r.Space(tiers.Tier2).Capacity || memory.Used > memory.Capacity {
			t.Fatalf("after block %d, %d bytes are on disk and %d in memory", i, used, memory.Used)
		}
	}
	if r.read(e, 0, 1) || !r.read(e, 21*block, block) || !r.read(e, 40*block+99, 1) {
		t.Error("the oldest blocks did not give way to the newest")
	}
}

func TestRotIsAMissAndTheChecksumStays(t *testing.T) {
	r := newRig(t, tiers.Options{})
	r.SetCapacity(tiers.Tier1, 0)
	e := r.install("f", "1")
	defer e.Close()
	r.fill(e, 0, 3)
	r.read(e, block, 10)
	f, err := os.OpenFile(r.localFiles()[0], os.O_WRONLY, 0)
	kit.Check(t, err)
	defer f.Close()
	for _, off := range []int64{5, block + 5} {
		_, err = f.WriteAt([]byte{^data[off]}, off)
		kit.Check(t, err)
	}
	if r.read(e, 0, block) || r.read(e, block, 10) || e.Where(1) != tiers.Tier3 || !r.read(e, 2*block, block) {
		t.Error("just the rotten blocks should be gone")
	}
	if _, err := e.Record(0, blockOf(e, 1)); !errors.Is(err, tiers.ErrCorrupt) {
		t.Errorf("other bytes for a known block gave %v", err)
	}
}

func TestAViewKeepsItsBlocks(t *testing.T) {
	r := newRig(t, tiers.Options{})
	e := r.install("f", "1")
	r.fill(e, 0, 3)
	view, _ := e.Hold(10, 2*block, tiers.Query, true)
	r.fill(e, 3, 41)
	e.Retire()
	e.Close()
	if !bytes.Equal(view, data[10:][:2*block]) {
		t.Error("the view changed")
	}
	e.Release(10, 2*block)
	if r.Space(tiers.Tier1).Used != 0 || len(r.localFiles()) != 0 {
		t.Error("the last view did not take the file with it")
	}
}

func TestAReplacedVersionLastsAsLongAsItsHandles(t *testing.T) {
	r := newRig(t, tiers.Options{})
	old := r.install("f", "1")
	r.fill(old, 0, 2)
	e := r.install("f", "2")
	defer e.Close()
	if !r.read(old, 0, block) || r.read(e, 0, block) || old.Status().Current {
		t.Error("the versions are mixed up")
	}
	old.Close()
	if old.Ref() || len(r.localFiles()) != 0 {
		t.Error("the old version is still there")
	}
}

func TestReadsAreReportedOnceAndInOrder(t *testing.T) {
	r := newRig(t, tiers.Options{})
	e := r.install("f", "1")
	defer e.Close()
	r.fill(e, 0, 20)
	for _, i := range []int64{3, 17, 1, 3} {
		r.read(e, i*block, 1)
	}
	e.ReadDisk(make([]byte, block), 2*block, tiers.Scan)
	var got string
	for range 2 {
		r.drain(func(b tiers.Block, counts bool) (bool, bool) {
			got += fmt.Sprint(b.State().Index, counts, ";")
			return false, false
		})
	}
	if got != "3 true;17 true;1 true;2 false;" {
		t.Error(got)
	}
}

func TestAStartSquaresTheRecordsWithTheDisk(t *testing.T) {
	r := newRig(t, tiers.Options{})
	e := r.install("saved", "1")
	r.fill(e, 0, 3)
	r.save()
	r.fill(e, 3, 9)
	r.fill(r.install("unsaved", "1"), 0, 2)
	kit.Check(t, r.Close())

	found := r.open()
	e = r.Lookup(tiers.Name{Origin: "o", Key: "saved"})
	defer e.Close()
	if found.Orphans != 1 || found.StrayBytes != 8*block+page || r.diskUse() > r.Space(tiers.Tier2).Used || !r.read(e, 2*block, block) {
		t.Errorf("found %+v, and %d bytes are on disk", found, r.diskUse())
	}
}

func TestReadersGetRightBytesWhileBlocksComeAndGo(t *testing.T) {
	for _, mapped := range []bool{false, true} {
		churn(t, newRig(t, tiers.Options{Mapped: mapped, Internal: knobs.Knobs{MaxDescriptors: 1, MaxRemembered: 1}}))
	}
}

func churn(t *testing.T, r *rig) {
	var workers, saver sync.WaitGroup
	var done atomic.Bool
	saver.Go(func() {
		for !done.Load() {
			r.idle()
			runtime.Gosched()
		}
	})
	seed := kit.Seed(t)
	for w := range uint64(6) {
		workers.Go(func() {
			random := rand.New(rand.NewPCG(seed, w))
			for range 1000 {
				e, off := r.install(fmt.Sprint(random.IntN(2)), fmt.Sprint(random.IntN(100)/99)), random.Int64N(int64(len(data))-block)
				switch op := random.IntN(50); {
				case op == 0:
					e.Discard(tiers.CauseManual)
				case op == 1:
					if view, release, err := e.Map(t.Context(), off, block, tiers.Query, func(i int64) error { return store(e, i, tiers.Arrival{}) }); err == nil {
						if !bytes.Equal(view, data[off:][:block]) {
							t.Errorf("the mapping at %d is wrong", off)
						}
						release()
					}
				case op < 10:
					if view, _ := e.Hold(off, block, tiers.Query, true); view != nil {
						if !bytes.Equal(view, data[off:][:block]) {
							t.Errorf("the view at %d is wrong", off)
						}
						e.Release(off, block)
					}
				case !r.read(e, off, 1+random.IntN(block)):
					_ = store(e, off/block, tiers.Arrival{})
				}
				e.Close()
			}
		})
	}
	workers.Wait()
	done.Store(true)
	saver.Wait()
}

func TestBlocksWithNoNeighboursTakeOneSlotEach(t *testing.T) {
	r := newRig(t, tiers.Options{})
	e := r.install("f", "1")
	defer e.Close()
	for round := range 3 {
		for _, i := range []int64{9, 1, 25, 17, 5, 33} {
			r.fill(e, i, i+1)
		}
		first, last := 1<<31, 0
		for b := range e.Blocks(0) {
			first, last = min(first, b.Slot()), max(last, b.Slot())
		}
		if last-first != 5 {
			t.Errorf("in round %d, six blocks have slots %d to %d", round, first, last)
		}
		r.idle()
		kit.Check(t, r.Check(r.files))
		e.Discard(tiers.CauseManual)
	}
}
