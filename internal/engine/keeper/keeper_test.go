package keeper_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/tiercache/tiercache/internal/engine/enginetest"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/tiers"
)

const block = enginetest.Block

var data = kit.Data(1, 20*block)

// restart caches the files "a" and "b", lets meanwhile change things, and
// returns the next engine on that directory. The origin is down by then.
func restart(t *testing.T, meanwhile func(e *enginetest.Engine, dir string) (next string)) *enginetest.Engine {
	origin, dir := new(kit.Origin), t.TempDir()
	e := enginetest.Open(t, dir, origin.Pipe(t))
	for _, key := range []string{"a", "b"} {
		origin.Put(key, data)
		_, err := e.Read(t.Context(), key, 0, len(data))
		kit.Check(t, err)
	}
	synctest.Wait()
	dir = meanwhile(e, dir)
	e.Close()
	origin.Down.Store(true)
	return enginetest.Open(t, dir, origin.Pipe(t))
}

func TestAStartIsAsWarmAsTheStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := restart(t, func(_ *enginetest.Engine, dir string) string { return dir })
		if one, two := e.Counters.Tier1.Blocks.Load(), e.Counters.Tier2.Blocks.Load(); one < 7 || two != 40 {
			t.Errorf("%d blocks are in memory, and %d on disk", one, two)
		}
		e.Configure(policies.Origin{StaleIfError: policies.Never})
		if got, err := e.Read(t.Context(), "a", 0, len(data)); err != nil || !bytes.Equal(got, data) {
			t.Errorf("a restored file is wrong: %v", err)
		}
	})
}

func TestWhatWasSyncedOutlivesACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := restart(t, func(e *enginetest.Engine, dir string) string {
			e.Origin.Forget("a")
			kit.Check(t, e.Keeper.Sync())
			image := t.TempDir()
			kit.Check(t, os.CopyFS(image, os.DirFS(dir)))
			return image
		})
		if files := e.Table.Within(tiers.Name{}); len(files) != 1 || files[0].Name().Key != "b" || files[0].Status().Missing != 0 {
			t.Errorf("%d files came back", len(files))
		}
	})
}

func TestALostIndexLeavesNoOrphans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var blocks string
		restart(t, func(e *enginetest.Engine, dir string) string {
			e.Close()
			kit.Check(t, os.RemoveAll(filepath.Join(dir, "tiercache-index")))
			blocks = filepath.Join(dir, "blocks")
			return dir
		})
		if left, err := os.ReadDir(blocks); err != nil || len(left) != 0 {
			t.Errorf("left are %v, %v", left, err)
		}
	})
}
