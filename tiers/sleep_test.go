package tiers_test

import (
	"context"
	"errors"
	"io"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/knobs"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers"
)

var f = tiers.Name{Origin: "o", Key: "f"}

// asleep returns a rig with 20 blocks of the closed file f, whose checksums are in the index alone.
func asleep(t *testing.T, marks tiers.Marks) *rig {
	r := asleepWithPageSums(t, marks)
	kit.Check(t, os.Truncate(r.localFiles()[0], int64(len(data)))) // as format 1 of the data directory has it
	r.ForgetPageSums()
	return r
}

func asleepWithPageSums(t *testing.T, marks tiers.Marks) *rig {
	r := newRig(t, tiers.Options{})
	r.SetCapacity(tiers.Tier1, 0)
	e := r.install("f", "1")
	r.fill(e, 0, 20)
	e.Mark(func(m *tiers.Marks) { *m = marks })
	e.Close()
	r.idle()
	r.loads = 0
	return r
}

func TestChecksumsComeBackFromTheIndexALeafAtATime(t *testing.T) {
	r := asleep(t, tiers.Marks{})
	e := r.Lookup(f)
	defer e.Close()
	if e.Where(19) != tiers.Tier2 || e.Where(20) != tiers.Tier3 || r.loads != 0 {
		t.Errorf("finding a block took %d loads", r.loads)
	}
	for i := range int64(20) {
		if !r.read(e, i*block, block) {
			t.Error("lost block", i)
		}
	}
	if r.loads != 2 {
		t.Errorf("20 blocks took %d loads", r.loads)
	}
}

func TestEvictedBlocksOfASleepingFileAreStillChecked(t *testing.T) {
	r := asleep(t, tiers.Marks{})
	other := r.install("other", "1")
	r.fill(other, 0, 41)
	other.Close()
	r.idle()
	e := r.Lookup(f)
	defer e.Close()
	if _, err := e.Record(0, blockOf(e, 1)); e.Where(0) != tiers.Tier3 || !errors.Is(err, tiers.ErrCorrupt) {
		t.Errorf("other bytes for an evicted block gave %v", err)
	}
}

func TestAnIndexThatDoesNotAnswerCostsOnlyMisses(t *testing.T) {
	r := asleep(t, tiers.Marks{})
	e := r.Lookup(f)
	defer e.Close()
	r.indexErr = io.ErrNoProgress
	if r.read(e, 0, block) {
		t.Error("a block was read unchecked")
	}
	if _, err := e.Record(0, blockOf(e, 1)); !errors.Is(err, tiers.ErrUnchecked) {
		t.Errorf("bytes that could not be checked gave %v", err)
	}
	r.indexErr = nil
	if !r.read(e, 0, block) {
		t.Error("the block was dropped")
	}
}

func TestALostRecordTakesJustItsBlocks(t *testing.T) {
	r := asleep(t, tiers.Marks{})
	delete(r.saved[f], 1)
	e := r.Lookup(f)
	defer e.Close()
	if r.read(e, 0, block) || e.Where(15) != tiers.Tier3 || !r.read(e, 16*block, block) {
		t.Error("the first leaf alone should be gone")
	}
	r.fill(e, 0, 1)
	if !r.read(e, 0, block) {
		t.Error("the block cannot be stored again")
	}
}

func TestAVerifiedFileTakesNothingOnTrustAfterALoss(t *testing.T) {
	r := asleep(t, tiers.Marks{Sound: true})
	delete(r.saved[f], 1)
	e := r.Lookup(f)
	defer e.Close()
	if _, err := e.Record(0, blockOf(e, 1)); !errors.Is(err, tiers.ErrCorrupt) || e.Status().Current {
		t.Errorf("unverified bytes gave %v, and left %+v", err, e.Status())
	}
}

func TestStoresNeedNotWaitForTheSavedFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := asleep(t, tiers.Marks{})
		e := r.install("first", "1")
		r.fill(e, 0, 10)
		e.Close()
		r.save()
		taken := r.Space(tiers.Tier2).Used
		kit.Check(t, r.Close())

		r.reopen()
		r.Expect(taken)
		e = r.install("new", "1")
		defer e.Close()
		if err := store(e, 0, tiers.Arrival{}); !errors.Is(err, tiers.ErrNoRoom) {
			t.Errorf("with the room all taken, and no victim known, a store gave %v", err)
		}
		r.restore(tiers.Name{Origin: "o", Key: "first"})
		for i := range int64(41) {
			r.fill(e, i, i+1)
			if r.diskUse() > r.Space(tiers.Tier2).Capacity {
				t.Fatalf("%d bytes are on disk", r.diskUse())
			}
		}
		r.restore(f)
		_, err := r.Start(context.Background())
		kit.Check(t, err)
	})
}

// meddler is a policy that does something while a file is being restored.
type meddler struct {
	fifo
	restored func(tiers.Block)
}

func (m *meddler) Restore(b tiers.Block, _ []byte, _ uint8, _ time.Time, _ bool) {
	m.Enter(b, tiers.Tier2, tiers.Arrival{})
	m.restored(b)
}

func TestEarlyStoresKeepTheCapacityAfterACrash(t *testing.T) {
	const capacity = 27*block - 1
	for _, when := range []string{"restoring", "punching"} {
		synctest.Test(t, func(t *testing.T) {
			var r *rig
			var storeNow func()
			meddle := func(now bool) {
				if do := storeNow; now && do != nil {
					storeNow = nil
					do()
				}
			}
			r = newRig(t, tiers.Options{Internal: knobs.Knobs{Fault: func(op, _ string) error { meddle(when == "punching" && op == vfs.OpPunch); return nil }}})
			r.SetCapacity(tiers.Tier2, capacity)
			e := r.install("f", "1")
			r.fill(e, 0, 18)
			r.save()
			r.fill(e, 18, 26)
			kit.Check(t, r.Close())

			r.reopen()
			r.SetCapacity(tiers.Tier2, capacity)
			r.SetPolicy(&meddler{restored: func(b tiers.Block) { meddle(when == "restoring" && b.State().Index == 17) }})
			r.Crashed()
			r.Expect(capacity)
			g := r.install("g", "1")
			defer g.Close()
			fill := func(from, to int64) {
				r.fill(g, from, to)
				if r.diskUse() > capacity {
					t.Errorf("with stores while %s, %d blocks are on disk", when, r.diskUse()/block)
				}
			}
			storeNow = func() { fill(0, 8) }
			r.restore(f)
			_, err := r.Start(context.Background())
			kit.Check(t, err)
			fill(8, 16)
		})
	}
}

func TestBlocksThatCameAndWentBeforeACrashDoNotCancelOut(t *testing.T) {
	r := newRig(t, tiers.Options{})
	e := r.install("f", "1")
	r.fill(e, 0, 20)
	r.save()
	r.fill(e, 20, 30)
	kit.Check(t, r.Close())
	r.reopen()
	r.Crashed()
	r.restore(f)
	_, err := r.Start(t.Context())
	kit.Check(t, err)
	e = r.Lookup(f)
	defer e.Close()
	if e.Where(9) != tiers.Tier3 || !r.read(e, 10*block, block) || r.diskUse() >= 11*block {
		t.Errorf("%d blocks are on disk, where ten should be left", r.diskUse()/block)
	}
}
