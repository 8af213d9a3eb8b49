package freshness_test

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/xroot"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func openOrigin(t *testing.T, url string) (*fronttest.Node, *tiercache.Shard) {
	n := fronttest.Open(t, "{block_size: 32KiB, server: {xroot: {listen: '127.0.0.1:0'}}}", map[string]policies.Origin{"o": {URL: url, Writable: url[0] == 'f'}})
	s, err := n.Cache.Shard("o", "")
	kit.Check(t, err)
	return n, s
}

func wantValue(t *testing.T, s *tiercache.Shard, name string, v value) {
	t.Helper()
	data, err := fs.ReadFile(s.FS(), name)
	if err != nil || !bytes.Equal(data, v.bytes()) {
		t.Errorf("%s is not value %d: %v", name, v, err)
	}
}

func TestARewriteThatKeepsSizeAndTimeIsAnotherVersion(t *testing.T) {
	dir := t.TempDir()
	server, direct := openOrigin(t, "file://"+dir)
	_, overXroot := openOrigin(t, server.Start(t, xroot.New(server.Node).Listen)+"//o")
	built := time.Now().Add(-5 * time.Minute)
	for v := value(1); v < 3; v++ {
		path := filepath.Join(dir, "f")
		kit.Check(t, os.WriteFile(path, v.bytes(), 0o644))
		kit.Check(t, os.Chtimes(path, built, built))
		wantValue(t, direct, "f", v)
		wantValue(t, overXroot, "f", v)
	}
}

func TestACommitOutlastsAChangeOfOwnerOrMode(t *testing.T) {
	dir := t.TempDir()
	_, writer := openOrigin(t, "file://"+dir)
	kit.Check(t, create(t.Context(), writer, "f", 1))
	_, err := writer.Commit(t.Context(), []string{"f"})
	kit.Check(t, err)
	kit.Check(t, writer.Evict("f"))
	open, err := writer.Open(t.Context(), "f")
	kit.Check(t, err)
	defer open.Close()
	kit.Check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { return os.Chmod(path, 0o700) }))

	_, err = open.ReadAt(make([]byte, fileSize), 0)
	kit.Check(t, err)
	_, reader := openOrigin(t, "file://"+dir)
	_, err = reader.Recover(t.Context())
	kit.Check(t, err)
	wantValue(t, reader, "f", 1)
	_, err = reader.Commit(t.Context(), []string{"f"})
	kit.Check(t, err)
}
