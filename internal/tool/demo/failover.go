package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/tiercache/tiercache"
)

const (
	shardPrefix = "tiercache-demo/shard-0"
	segments    = 4
	segmentSize = 8 << 20
)

// failOver writes and commits a shard on one node, loses that, and recovers on another.
func (d *Demo) failOver(ctx context.Context) error {
	data := make([]byte, segmentSize)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	queries := func(ctx context.Context, c *tiercache.Cache) (timing, error) { return query(ctx, c, data) }
	fmt.Fprintf(d.out, "\nNode A writes %d segments, answers queries, commits, and is lost with its disk. Node B takes over.\n\n", segments)
	t := d.newTable()

	a, shard, err := d.node("writer")
	if err != nil {
		return err
	}
	defer a.Close()
	names, err := writeSegments(ctx, shard, data)
	if err != nil {
		return err
	}
	if err := t.run(ctx, step{"A, from cold", a, queries}); err != nil {
		return err
	}
	if _, err := shard.Commit(ctx, names); err != nil {
		return err
	}
	if err := errors.Join(a.Close(), os.RemoveAll(a.Config().Dirs[0])); err != nil {
		return err
	}

	b, shard, err := d.node("successor")
	if err != nil {
		return err
	}
	defer b.Close()
	began := time.Now()
	commit, err := shard.Recover(ctx)
	if err != nil {
		return err
	}
	searchable := time.Since(began)
	if err := shard.WaitWarm(ctx); err != nil {
		return err
	}
	warm := time.Since(began)
	if err := errors.Join(t.run(ctx, step{"B, recovered", b, queries}), t.Flush()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(d.out, "\nB could read generation %d after %v, and was warm after %v, having fetched %s of the shard's %s.\n",
		commit.Generation, searchable.Round(time.Millisecond), warm.Round(time.Millisecond),
		size(shard.Stats().Recovery.DoneBytes), size(segments*segmentSize))
	return err
}

func (d *Demo) node(name string) (*tiercache.Cache, *tiercache.Shard, error) {
	c, err := d.open(name, true)
	if err != nil {
		return nil, nil, err
	}
	shard, err := c.Shard(Origin, shardPrefix)
	return c, shard, err
}

func segmentName(i int) string { return fmt.Sprintf("_%d.cfs", i) }

func writeSegments(ctx context.Context, shard *tiercache.Shard, data []byte) (names []string, err error) {
	for i := range segments {
		w, err := shard.Create(ctx, segmentName(i), tiercache.WithoutLocalCopy())
		if err != nil {
			return nil, err
		}
		if _, err = w.Write(data); err == nil {
			err = w.CloseContext(ctx)
		}
		if err != nil {
			return nil, errors.Join(err, w.Abort())
		}
		names = append(names, segmentName(i))
	}
	return names, nil
}

// query makes the same small reads each time, in a few places of each segment.
func query(ctx context.Context, c *tiercache.Cache, data []byte) (timing, error) {
	const reads, places = 2000, 6
	shard, err := c.Shard(Origin, shardPrefix)
	if err != nil {
		return timing{}, err
	}
	random, p, began := rand.New(rand.NewPCG(1, 1)), make([]byte, 4096), time.Now()
	for range reads {
		f, err := shard.Open(ctx, segmentName(random.IntN(segments)))
		if err != nil {
			return timing{}, err
		}
		off := random.IntN(places)*(5<<18) + random.IntN(60)*4096
		_, err = f.ReadAtContext(ctx, p, int64(off))
		if err = errors.Join(err, f.Close()); err != nil {
			return timing{}, err
		}
		if !bytes.Equal(p, data[off:][:len(p)]) {
			return timing{}, fmt.Errorf("%s came back wrong", f.Name())
		}
	}
	return timing{took: time.Since(began), reads: reads}, c.Sync(ctx)
}
