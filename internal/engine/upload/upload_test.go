package upload_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/tiercache/tiercache/internal/engine/enginetest"
	"github.com/tiercache/tiercache/internal/engine/upload"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
	"github.com/tiercache/tiercache/tiers"
)

var data = kit.Data(1, 3*enginetest.Block+5)

func open(t *testing.T) (e *enginetest.Engine, cache, origin string) {
	cache, origin = t.TempDir(), t.TempDir()
	return enginetest.Open(t, cache, dirstore.New(origin)), cache, origin
}

func stagingFiles(t *testing.T, cache string) []string {
	paths, err := filepath.Glob(filepath.Join(cache, "blocks", "*.staging"))
	kit.Check(t, err)
	return paths
}

func TestAWriteIsAtTheOriginAndInTheCache(t *testing.T) {
	e, cache, origin := open(t)
	kit.Check(t, e.Write(t.Context(), "f", data))
	there, err := os.ReadFile(filepath.Join(origin, "f"))
	kit.Check(t, err)
	here, err := e.Read(t.Context(), "f", 0, len(data))
	kit.Check(t, err)
	if !bytes.Equal(there, data) || !bytes.Equal(here, data) || e.Counters.DownloadedBytes.Load() != 0 || len(stagingFiles(t, cache)) != 0 {
		t.Error("the file is not in both places, once each")
	}
}

func TestANameIsWrittenOnce(t *testing.T) {
	e, _, origin := open(t)
	w, err := e.Uploader.Create(t.Context(), e.Target("f"), upload.KeepAlways)
	kit.Check(t, err)
	if err := e.Write(t.Context(), "f", data); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a second writer got %v", err)
	}
	kit.WriteFile(t, filepath.Join(origin, "f"), []byte("a rival's"))
	err = w.Close(t.Context())
	if there, _ := os.ReadFile(filepath.Join(origin, "f")); !errors.Is(err, fs.ErrExist) || string(there) != "a rival's" {
		t.Errorf("Close gave %v, and the origin has %q", err, there)
	}
}

func TestAStagingFileThatRotsIsNotUploaded(t *testing.T) {
	e, cache, origin := open(t)
	w, err := e.Uploader.Create(t.Context(), e.Target("f"), upload.KeepAlways)
	kit.Check(t, err)
	big := kit.Data(1, 4<<20)
	_, err = w.WriteAt(big, 0)
	kit.Check(t, err)
	kit.WriteFile(t, stagingFiles(t, cache)[0], kit.Data(2, len(big)))
	err = w.Close(t.Context())
	if _, missing := os.Stat(filepath.Join(origin, "f")); !errors.Is(err, tiers.ErrCorrupt) || missing == nil {
		t.Errorf("Close gave %v, and a look at the origin %v", err, missing)
	}
}

func TestAReceiptStandsForTheVersionThatWasWritten(t *testing.T) {
	e, _, origin := open(t)
	kit.Check(t, e.Write(t.Context(), "f", data))
	kit.WriteFile(t, filepath.Join(origin, "f"), []byte("a rival's"))
	receipt, ok := e.Origin.Receipt("f")
	if err := e.Uploader.Remove(t.Context(), e.Target("f"), receipt.Object); !ok || !errors.Is(err, remote.ErrChanged) {
		t.Errorf("removing our version, which a rival had replaced, gave %v", err)
	}
}

func TestClosingAbortsWriters(t *testing.T) {
	e, cache, _ := open(t)
	w, err := e.Uploader.Create(t.Context(), e.Target("f"), upload.KeepAlways)
	kit.Check(t, err)
	e.Uploader.Close()
	if _, err := w.WriteAt(data, 0); !errors.Is(err, fs.ErrClosed) || len(stagingFiles(t, cache)) != 0 {
		t.Errorf("a write gave %v; left are %v", err, stagingFiles(t, cache))
	}
}
