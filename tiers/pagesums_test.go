package tiers_test

import (
	"errors"
	"io"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/knobs"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// overwrite puts p at off of the one local file.
func (r *rig) overwrite(off int64, p []byte) {
	f, err := os.OpenFile(r.localFiles()[0], os.O_WRONLY, 0)
	kit.Check(r, err)
	defer f.Close()
	_, err = f.WriteAt(p, off)
	kit.Check(r, err)
}

// restartAsleep leaves no checksum in memory, and returns a handle on f.
func (r *rig) restartAsleep() *tiers.Entry {
	r.save()
	kit.Check(r, r.Close())
	r.open()
	r.SetCapacity(tiers.Tier1, 0)
	r.idle()
	r.loads = 0
	return r.Lookup(f)
}

func TestAReadOfASleepingLeafNeedsNoIndex(t *testing.T) {
	r := asleepWithPageSums(t, tiers.Marks{})
	e := r.restartAsleep()
	r.indexErr = io.ErrNoProgress
	for _, read := range [][2]int{{0, 1}, {page, page}, {page - 1, 2}, {block + 5, block}, {17 * block, block}, {20*block - 1, 1}} {
		if !r.read(e, int64(read[0]), read[1]) || r.loads != 0 {
			t.Errorf("reading %v failed, or took %d loads", read, r.loads)
		}
	}
	r.indexErr = nil
}

func TestASmallReadChecksJustItsOwnPages(t *testing.T) {
	r := asleepWithPageSums(t, tiers.Marks{})
	r.overwrite(page+7, []byte{^data[page+7]})
	e := r.restartAsleep()
	if !r.read(e, 0, page) || !r.read(e, 2*page, 100) {
		t.Error("the pages beside a rotten one were not read")
	}
	if r.read(e, page, 1) || e.Where(0) != tiers.Tier3 || e.Where(1) != tiers.Tier2 {
		t.Error("the block with a rotten page, and that alone, should be gone")
	}
}

func TestPageSumsThatAreMissingOrWrongAreWrittenAgain(t *testing.T) {
	end := int64(len(data))
	for name, damage := range map[string]func(*rig){
		"format 1": func(r *rig) { kit.Check(r, os.Truncate(r.localFiles()[0], end)) },
		"zeros":    func(r *rig) { r.overwrite(end, make([]byte, 2*page)) },
		"noise":    func(r *rig) { r.overwrite(end, kit.Data(2, 2*page)) },
	} {
		synctest.Test(t, func(t *testing.T) {
			r := asleepWithPageSums(t, tiers.Marks{})
			damage(r)
			if !r.read(r.restartAsleep(), 3*block+page, 10) || r.loads != 1 {
				t.Errorf("%s: the block went cold, or took %d loads", name, r.loads)
			}
			synctest.Wait()
			if !r.read(r.restartAsleep(), 4*block-10, 10) || r.loads != 0 {
				t.Errorf("%s: the block still took %d loads", name, r.loads)
			}
		})
	}
}

// adopt moves all of f into the cache, and calls staged just before.
func (r *rig) adopt(staged func()) {
	r.SetCapacity(tiers.Tier2, 50*block)
	s, _, err := r.Stage("")
	kit.Check(r, err)
	_, err = s.WriteAt(data, 0)
	kit.Check(r, err)
	staged()
	e := r.install("f", "1")
	defer e.Close()
	kit.Check(r, errors.Join(e.Adopt(s, true), s.Close()))
}

func TestAnAdoptedFileGetsPageSums(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, tiers.Options{})
		r.adopt(func() {})
		synctest.Wait()
		if used := r.Space(tiers.Tier2).Used; r.diskUse() > used {
			t.Errorf("%d bytes are on disk, and %d in the books", r.diskUse(), used)
		}
		if !r.read(r.restartAsleep(), 40*block, 100) || r.loads != 0 {
			t.Errorf("its last block took %d loads", r.loads)
		}
	})
}

func TestPageSumsLeaveWithTheirLeaf(t *testing.T) {
	r := newRig(t, tiers.Options{})
	r.SetCapacity(tiers.Tier2, 3*block)
	e := r.Install("o", remote.Object{Key: "huge", Size: 1 << 30, ETag: "1"}, tiers.Account{})
	defer e.Close()
	for i := int64(0); i < 200*16; i += 16 {
		_, err := e.Record(i, data[:block])
		kit.Check(t, err)
		kit.Check(t, e.Store(i, data[:block], tiers.Arrival{Warm: true}))
		if r.diskUse() > 3*block {
			t.Fatalf("after block %d, %d bytes are on disk", i, r.diskUse())
		}
	}
}

func TestPageSumsLeaveWithALastBlockThatWasNeverWritten(t *testing.T) {
	var onWrite func() error
	r := newRig(t, tiers.Options{Internal: knobs.Knobs{Fault: func(op, _ string) error {
		if op == vfs.OpWrite && onWrite != nil {
			return onWrite()
		}
		return nil
	}}})
	e := r.install("f", "1")
	defer e.Close()
	r.fill(e, 32, 33)
	before := r.diskUse()
	r.fill(e, 0, 1)
	onWrite = func() error {
		for b := range e.Blocks(0) {
			if b.State().Index == 0 && b.Claim(tiers.Tier2) {
				b.Evict(tiers.Tier2, tiers.CauseManual)
			}
		}
		return syscall.ENOMEM
	}
	if err := store(e, 1, tiers.Arrival{}); err == nil || r.diskUse() != before {
		t.Errorf("%d bytes are on disk, want %d; error %v", r.diskUse(), before, err)
	}
}

func TestCloseDoesNotWaitForPageSums(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var slow atomic.Bool
		r := newRig(t, tiers.Options{Internal: knobs.Knobs{Fault: func(op, _ string) error {
			if op == vfs.OpWrite && slow.Load() {
				time.Sleep(10 * time.Millisecond)
			}
			return nil
		}}})
		r.adopt(func() { slow.Store(true) })
		synctest.Wait()
		r.save()
		began := time.Now()
		kit.Check(t, r.Close())
		if took := time.Since(began); took > 20*time.Millisecond {
			t.Errorf("it took %v, which is more than one block's writes", took)
		}
		r.open()
	})
}
