package tiercache_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/policies"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	check(os.MkdirAll(filepath.Join(dir, "lake/logs/0"), 0o755))
	check(os.WriteFile(filepath.Join(dir, "lake/logs/0/_0.cfs"), []byte("hello, tiers"), 0o644))

	cfg := policies.Default()
	cfg.Dirs = []string{filepath.Join(dir, "cache")}
	cfg.Origins["lake"] = policies.Origin{URL: "file://" + dir + "/lake"} // or s3://bucket/prefix
	c, err := tiercache.Open(cfg)
	check(err)
	defer c.Close()

	ctx := context.Background()
	shard, err := c.Shard("lake", "logs/0")
	check(err)
	f, err := shard.Open(ctx, "_0.cfs")
	check(err)
	defer f.Close()

	p := make([]byte, 5)
	_, err = f.ReadAt(p, 0)
	check(err)
	v, err := f.View(ctx, 7, 5)
	check(err)
	defer v.Release()
	fmt.Printf("%s %s\n", p, v.Bytes())
	// Output: hello tiers
}
