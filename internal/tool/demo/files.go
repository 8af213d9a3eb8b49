package demo

import (
	"context"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/rand/v2"
	"os"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/remote"
)

// The server keeps its files in memory, so it takes only so much of a directory.
const (
	maxBytes = 256 << 20
	maxFiles = 2000
)

type file struct {
	key  string
	size int64
	crc  uint32
}

func (want file) check(ctx context.Context, shard *tiercache.Shard) error {
	f, err := shard.Open(ctx, want.key)
	if err != nil {
		return err
	}
	defer f.Close()
	sum := crc32.NewIEEE()
	if _, err := f.WriteRange(ctx, sum, 0, f.Size()); err != nil {
		return err
	}
	if sum.Sum32() != want.crc {
		return fmt.Errorf("%s came back wrong", want.key)
	}
	return nil
}

func (d *Demo) add(key string, data []byte) error {
	d.files = append(d.files, file{key, int64(len(data)), crc32.ChecksumIEEE(data)})
	d.bytes += int64(len(data))
	return d.s3.Put(key, data)
}

func (d *Demo) generate() error {
	random := rand.NewChaCha8([32]byte{})
	for i := range 8 {
		data := make([]byte, 8<<20)
		_, _ = random.Read(data)
		if err := d.add(fmt.Sprintf("segments/_%d.cfs", i), data); err != nil {
			return err
		}
	}
	return nil
}

func (d *Demo) copyTree(dir string) error {
	if _, err := os.ReadDir(dir); err != nil {
		return err
	}
	tree, skipped := os.DirFS(dir), 0
	err := fs.WalkDir(tree, ".", func(key string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.Type().IsRegular() {
			return nil
		}
		if data, ok := d.take(tree, key); ok {
			return d.add(key, data)
		}
		skipped++
		return nil
	})
	if skipped > 0 {
		fmt.Fprintf(d.out, "Left out %d files: unreadable, or beyond the demo's %d files and %s.\n", skipped, maxFiles, size(maxBytes))
	}
	if err == nil && len(d.files) == 0 {
		err = fmt.Errorf("%s holds no file that the demo can use", dir)
	}
	return err
}

func (d *Demo) take(tree fs.FS, key string) ([]byte, bool) {
	if len(d.files) == maxFiles || remote.CheckKey(key) != nil {
		return nil, false
	}
	if info, err := fs.Stat(tree, key); err != nil || d.bytes+info.Size() > maxBytes {
		return nil, false
	}
	data, err := fs.ReadFile(tree, key)
	return data, err == nil
}
