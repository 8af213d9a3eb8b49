package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/tiercache/tiercache"
)

const (
	shardPrefix = "tiercache-demo/shard-0"
	segments    = 4
	segmentSize = 8 << 20
)

// A failover is the story of a shard that one node writes, and another follows and then takes over.
type failover struct {
	*Demo
	data  []byte // of each segment
	table table
	story bytes.Buffer
}

func (d *Demo) failOver(ctx context.Context) error {
	f := &failover{Demo: d, data: make([]byte, segmentSize), table: d.newTable()}
	_, _ = rand.NewChaCha8([32]byte{1}).Read(f.data)
	a, onA, err := d.node("primary")
	if err != nil {
		return err
	}
	defer a.Close()
	b, onB, err := d.node("replica")
	if err != nil {
		return err
	}
	defer b.Close()
	old, err := f.write(ctx, a, onA)
	if err != nil {
		return err
	}
	if err := f.follow(ctx, b, onB); err != nil {
		return err
	}
	if err := f.takeOver(ctx, onB, old); err != nil {
		return err
	}
	fmt.Fprintf(d.out, "%s\n", &f.story)
	return f.table.Flush()
}

func (f *failover) tell(format string, args ...any) { fmt.Fprintf(&f.story, format+"\n", args...) }

func since(began time.Time) time.Duration { return time.Since(began).Round(time.Millisecond) }

// write has node A write the segments, answer queries from S3, and commit.
func (f *failover) write(ctx context.Context, c *tiercache.Cache, shard *tiercache.Shard) (*tiercache.Primary, error) {
	p, err := shard.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	for i := range segments {
		w, err := p.Create(ctx, segmentName(i), tiercache.WithoutLocalCopy())
		if err != nil {
			return nil, err
		}
		_, err = w.Write(f.data)
		if err := errors.Join(err, w.Close()); err != nil {
			return nil, err
		}
	}
	written := since(began)
	if _, err := p.Commit(ctx); err != nil {
		return nil, err
	}
	f.tell("Node A is a shard's primary. It wrote %s in %v, and had them uploaded and committed after %v.", size(segments*segmentSize), written, since(began))
	if err := f.table.run(ctx, f.queries("A, from cold", c, p.Open)); err != nil {
		return nil, err
	}
	began = time.Now()
	_, err = p.Commit(ctx)
	f.tell("It answered queries, and committed which blocks they had read in %v.", since(began))
	return p, err
}

// follow has node B warm up as a replica, and answer the same queries.
func (f *failover) follow(ctx context.Context, c *tiercache.Cache, shard *tiercache.Shard) error {
	began := time.Now()
	r, err := shard.Follow(ctx)
	if err != nil {
		return err
	}
	defer r.Close()
	snapshot, err := r.Next(ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	readable := since(began)
	if err := shard.WaitWarm(ctx); err != nil {
		return err
	}
	f.tell("Node B is a replica. It could read generation %d after %v, and was warm after %v, having fetched %s.",
		snapshot.Commit.Generation, readable, since(began), size(shard.Stats().Recovery.DoneBytes))
	return f.table.run(ctx, f.queries("B, recovered", c, snapshot.Open))
}

func (f *failover) takeOver(ctx context.Context, shard *tiercache.Shard, old *tiercache.Primary) error {
	began := time.Now()
	p, err := shard.Acquire(ctx)
	if err != nil {
		return err
	}
	defer p.Close()
	took := since(began)
	if _, err := old.Commit(ctx); !errors.Is(err, tiercache.ErrCommitConflict) {
		return errors.Join(errors.New("the old primary was not fenced"), err)
	}
	f.tell("B took over as the primary in %v, and A's next commit was refused.", took)
	return nil
}

func (d *Demo) node(name string) (*tiercache.Cache, *tiercache.Shard, error) {
	c, err := d.open(name, true, slog.New(slog.DiscardHandler)) // being fenced is part of the story
	if err != nil {
		return nil, nil, err
	}
	shard, err := c.Shard(Origin, shardPrefix)
	return c, shard, err
}

func segmentName(i int) string { return fmt.Sprintf("_%d.cfs", i) }

// queries makes the same small reads each time, in a few places of each segment.
func (f *failover) queries(name string, c *tiercache.Cache, open func(context.Context, string) (*tiercache.File, error)) step {
	const reads, places = 2000, 6
	return step{name, c, func(ctx context.Context, c *tiercache.Cache) (timing, error) {
		random, p, began := rand.New(rand.NewPCG(1, 1)), make([]byte, 4096), time.Now()
		for range reads {
			file, err := open(ctx, segmentName(random.IntN(segments)))
			if err != nil {
				return timing{}, err
			}
			off := random.IntN(places)*(5<<18) + random.IntN(60)*4096
			_, err = file.ReadAtContext(ctx, p, int64(off))
			if err = errors.Join(err, file.Close()); err != nil {
				return timing{}, err
			}
			if !bytes.Equal(p, f.data[off:][:len(p)]) {
				return timing{}, fmt.Errorf("%s came back wrong", file.Name())
			}
		}
		return timing{took: time.Since(began), reads: reads}, c.Sync(ctx)
	}}
}
