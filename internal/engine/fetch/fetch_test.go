package fetch_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/engine/enginetest"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/versions"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const block = enginetest.Block

var data = kit.Data(1, 40*block)

// run gives test an engine whose origin has data as "f", on a fake clock.
func run(t *testing.T, test func(*testing.T, *enginetest.Engine, *kit.Origin)) {
	synctest.Test(t, func(t *testing.T) {
		origin := new(kit.Origin)
		origin.Put("f", data)
		e := enginetest.Open(t, t.TempDir(), origin.Pipe(t))
		e.Configure(policies.Origin{Revalidate: policies.Never})
		test(t, e, origin)
	})
}

func wantBytes(t *testing.T, e *enginetest.Engine, off, n int) {
	if got, err := e.Read(t.Context(), "f", off, n); err != nil || !bytes.Equal(got, data[off:off+n]) {
		t.Errorf("%d bytes from %d are wrong: %v", n, off, err)
	}
}

func TestAHerdSharesOneDownloadThatOutlivesItsFirstReader(t *testing.T) {
	run(t, func(t *testing.T, e *enginetest.Engine, origin *kit.Origin) {
		origin.OnGet(kit.Throttle(time.Second, 1e9))
		impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := e.Read(impatient, "f", 0, 1); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a reader who gave up got %v", err)
		}
		var herd sync.WaitGroup
		for i := range 20 {
			herd.Go(func() { wantBytes(t, e, i*1000, 1000) })
		}
		herd.Wait()
		if origin.Gets.Load() != 1 || origin.Heads.Load() != 1 {
			t.Errorf("%d GETs and %d HEADs", origin.Gets.Load(), origin.Heads.Load())
		}
	})
}

func TestAReadThatFollowsAFailureDoesNotInheritIt(t *testing.T) {
	run(t, func(t *testing.T, e *enginetest.Engine, origin *kit.Origin) {
		h, _, err := e.Origin.Open(t.Context(), versions.Request{Key: "f", Counters: e.Counters, Intent: fetch.Random})
		kit.Check(t, err)
		defer h.Close()
		p := make([]byte, len(data))
		for range 200 { // nothing can hold a download between two of its blocks
			origin.OnGet(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(http.StatusForbidden) })
			if _, err := h.ReadAt(t.Context(), p, 0); !errors.Is(err, fs.ErrPermission) {
				t.Fatalf("a refused read gave %v", err)
			}
			origin.SetFault(nil)
			_, err := h.ReadAt(t.Context(), p[:1], int64(len(data)-1))
			kit.Check(t, err)
			synctest.Wait()
			h.Entry().Discard(tiers.CauseManual)
		}
	})
}

func TestABrokenReplyIsResumedAtItsLastByte(t *testing.T) {
	run(t, func(t *testing.T, e *enginetest.Engine, origin *kit.Origin) {
		origin.OnGet(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			serve(kit.After(w, 3*block/2, kit.BreakOff), r)
		})
		wantBytes(t, e, 0, 4*block)
		if got := e.Counters.DownloadedBytes.Load(); got != 4*block || origin.Gets.Load() != 3 {
			t.Errorf("%d bytes came in %d requests", got, origin.Gets.Load())
		}
	})
}

func TestAHandleGetsItsVersionOrAnError(t *testing.T) {
	run(t, func(t *testing.T, e *enginetest.Engine, origin *kit.Origin) {
		h, _, err := e.Origin.Open(t.Context(), versions.Request{Key: "f", Counters: e.Counters, Intent: fetch.Random})
		kit.Check(t, err)
		defer h.Close()
		wantBytes(t, e, 0, block)
		synctest.Wait()
		h.Entry().Discard(tiers.CauseManual)
		origin.Rot("f", 7)
		if _, err := h.ReadAt(t.Context(), make([]byte, block), 0); !errors.Is(err, tiers.ErrCorrupt) {
			t.Errorf("bytes that rotted at the origin gave %v", err)
		}
		origin.Put("f", kit.Data(2, len(data)))
		if _, err := h.ReadAt(t.Context(), make([]byte, 1), block); !errors.Is(err, remote.ErrChanged) {
			t.Errorf("a replaced file gave %v", err)
		}
	})
}

func TestAStreamIsReadAheadAndNothingTwice(t *testing.T) {
	run(t, func(t *testing.T, e *enginetest.Engine, origin *kit.Origin) {
		h, _, err := e.Origin.Open(t.Context(), versions.Request{Key: "f", Counters: e.Counters, Intent: fetch.Query})
		kit.Check(t, err)
		defer h.Close()
		got := make([]byte, len(data))
		for off := 0; off < len(got); off += block / 2 {
			_, err := h.ReadAt(t.Context(), got[off:off+block/2], int64(off))
			kit.Check(t, err)
			synctest.Wait()
		}
		if ahead := e.Counters.PrefetchUsedBytes.Load(); !bytes.Equal(got, data) || origin.Sent.Load() != int64(len(data)) || ahead < 36*block {
			t.Errorf("%d bytes were sent, %d of them ahead of the reader", origin.Sent.Load(), ahead)
		}
	})
}

func TestReadsPassThroughACacheWithNoRoom(t *testing.T) {
	run(t, func(t *testing.T, e *enginetest.Engine, _ *kit.Origin) {
		e.Table.SetCapacity(tiers.Tier2, 0)
		wantBytes(t, e, 100, 3*block)
		synctest.Wait()
		if e.Counters.Tier2.Blocks.Load() != 0 || e.Counters.BypassedBytes.Load() == 0 || e.Admission.Buffer.Used() != 0 {
			t.Errorf("%d blocks were stored, and %d bytes of buffer are held", e.Counters.Tier2.Blocks.Load(), e.Admission.Buffer.Used())
		}
	})
}
