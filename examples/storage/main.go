// Storage runs a pebble database whose sstables live in S3, on a cache a
// quarter of their size, beside one on local files.
package main

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/remote"

	"github.com/tiercache/tiercache/examples/internal/harness"
)

const valueSize = 1000

func main() {
	harness.Main(5*time.Millisecond, func(ctx context.Context, env harness.Env) error { return run(ctx, env, 100_000) })
}

func run(ctx context.Context, env harness.Env, keys int) error {
	node, err := env.Node(int64(keys) * valueSize / 4)
	if err != nil {
		return err
	}
	defer node.Cache.Close()

	var digests []uint64
	for _, where := range []string{"local files", "tiercache"} {
		opts := &pebble.Options{FormatMajorVersion: pebble.FormatNewest, CacheSize: 1 << 20, Logger: quiet{pebble.DefaultLogger}}
		if where == "tiercache" {
			opts.Experimental.RemoteStorage = remote.MakeSimpleFactory(map[remote.Locator]remote.Storage{"s3": storage{node.Shard}})
			opts.Experimental.CreateOnShared, opts.Experimental.CreateOnSharedLocator = remote.CreateOnSharedAll, "s3"
		}
		db, err := pebble.Open(filepath.Join(env.Dir, where), opts)
		if err != nil {
			return err
		}
		began := time.Now()
		var digest uint64
		if err = db.SetCreatorID(1); err == nil {
			digest, err = workload(ctx, db, keys)
		}
		compactions := db.Metrics().Compact.Count
		if err := errors.Join(err, db.Close()); err != nil {
			return err
		}
		digests = append(digests, digest)
		fmt.Fprintf(env.Out, "%-12s %v, %d compactions, digest of all reads %016x\n", where, time.Since(began).Round(time.Millisecond), compactions, digest)
	}
	s := node.Stats()
	fmt.Fprintf(env.Out, "\n%s of data on a cache of %s: %s uploaded, %s downloaded, %d evictions.\n", harness.MiB(int64(keys)*valueSize),
		harness.MiB(s.Tier2.CapacityBytes), harness.MiB(s.Tier3.UploadedBytes), harness.MiB(s.Tier3.DownloadedBytes), s.Tier2.Evictions)
	if digests[0] != digests[1] || s.Tier3.DownloadedBytes == 0 {
		return errors.New("the two databases differ, or S3 was never read")
	}
	return nil
}

// workload writes every key in random order, reading as it goes, and then
// compacts and scans. It returns a digest of all that it read.
func workload(ctx context.Context, db *pebble.DB, keys int) (uint64, error) {
	source, digest, value := rand.NewChaCha8([32]byte{}), fnv.New64a(), make([]byte, valueSize)
	random := rand.New(source)
	key := func(i int) []byte { return fmt.Appendf(nil, "key-%08d", i) }
	order := random.Perm(keys)
	for n, i := range order {
		_, _ = source.Read(value)
		if err := db.Set(key(i), value, pebble.NoSync); err != nil {
			return 0, err
		}
		if n%100 == 0 {
			got, closer, err := db.Get(key(order[random.IntN(n+1)]))
			if err != nil {
				return 0, err
			}
			digest.Write(got)
			_ = closer.Close()
		}
	}
	if err := db.Compact(ctx, key(0), key(keys), true); err != nil {
		return 0, err
	}
	it, err := db.NewIter(nil)
	if err != nil {
		return 0, err
	}
	for it.First(); it.Valid(); it.Next() {
		digest.Write(it.Key())
		digest.Write(it.Value())
	}
	return digest.Sum64(), it.Close()
}

type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}
