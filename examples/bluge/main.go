// Bluge keeps a search index in S3. A primary writes it while a replica searches it. The primary is
// replaced again and again, each time by a node with no disk, and the result must equal a local index.
package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/blugelabs/bluge"
	"github.com/blugelabs/bluge/index"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/examples/internal/harness"
)

const (
	capacity  = 256 << 20
	batchSize = 50
	// progress is the id of a document that each batch replaces, and that has the batch's number.
	progress = "progress"
)

var words = strings.Fields("amber basalt cedar delta ember fjord garnet harbor indigo juniper kelp lichen")

func main() {
	harness.Main(5*time.Millisecond, func(ctx context.Context, env harness.Env) error {
		for term := 1; term <= 4; term++ {
			err := write(ctx, env, 10*term, func(int) {})
			if err == nil {
				err = compare(ctx, env, 10*term)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// batch returns the changes of that number, counted from 1. They add, replace and delete documents.
func batch(number int) *index.Batch {
	random, b := rand.New(rand.NewPCG(uint64(number), 0)), bluge.NewBatch()
	for _, id := range random.Perm(20 * batchSize)[:batchSize] {
		doc := bluge.NewDocument(strconv.Itoa(id))
		if random.IntN(5) == 0 {
			b.Delete(doc.ID())
			continue
		}
		b.Update(doc.ID(), doc.AddField(bluge.NewTextField("text", words[random.IntN(len(words))]+" "+words[random.IntN(len(words))])))
	}
	doc := bluge.NewDocument(progress).AddField(bluge.NewStoredOnlyField(progress, []byte(strconv.Itoa(number))))
	b.Update(doc.ID(), doc)
	return b
}

// write has a new node take the shard, and go on from the last batch that it finds. It tells committed of each.
func write(ctx context.Context, env harness.Env, upTo int, committed func(batch int)) (err error) {
	node, err := env.Node(capacity)
	if err != nil {
		return err
	}
	defer node.Cache.Close()
	primary, err := node.Acquire(ctx)
	if err != nil {
		return err
	}
	defer primary.Close()
	return apply(ctx, bluge.DefaultConfigWithDirectory(onPrimary(ctx, primary)), upTo, committed)
}

// apply brings an index up to that batch.
func apply(ctx context.Context, cfg bluge.Config, upTo int, applied func(batch int)) (err error) {
	w, err := bluge.OpenWriter(cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, w.Close()) }()
	done, _, err := describe(ctx, w.Reader)
	for number := done + 1; number <= upTo && err == nil; number++ {
		if err = w.Batch(batch(number)); err == nil {
			applied(number)
		}
	}
	return err
}

// describe returns the number of an index's last batch, and the ids that each word finds in it.
func describe(ctx context.Context, open func() (*bluge.Reader, error)) (last int, results string, err error) {
	r, err := open()
	if err != nil {
		return 0, "", err
	}
	defer r.Close()
	numbers, err := search(ctx, r, bluge.NewTermQuery(progress).SetField("_id"), progress)
	if len(numbers) > 0 {
		last, err = strconv.Atoi(numbers[0])
	}
	for i := 0; i < len(words) && err == nil; i++ {
		var ids []string
		ids, err = search(ctx, r, bluge.NewTermQuery(words[i]).SetField("text"), "_id")
		results += fmt.Sprintln(words[i], ids)
	}
	return last, results, err
}

// search returns one stored field of each match, sorted.
func search(ctx context.Context, r *bluge.Reader, q bluge.Query, field string) (values []string, err error) {
	matches, err := r.Search(ctx, bluge.NewAllMatches(q))
	for err == nil {
		match, err := matches.Next()
		if err != nil || match == nil {
			slices.Sort(values)
			return values, err
		}
		err = match.VisitStoredFields(func(name string, value []byte) bool {
			if name == field {
				values = append(values, string(value))
			}
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	return nil, err
}

// compare has a new replica search the shard.
func compare(ctx context.Context, env harness.Env, atLeast int) error {
	node, err := env.Node(capacity)
	if err != nil {
		return err
	}
	defer node.Cache.Close()
	replica, err := node.Follow(ctx)
	if err != nil {
		return err
	}
	return compareNext(ctx, env, replica, atLeast)
}

// compareNext checks that the replica's next snapshot has at least so many batches, and answers as a local index of its batches does.
func compareNext(ctx context.Context, env harness.Env, replica *tiercache.Replica, atLeast int) error {
	snapshot, err := replica.Next(ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	cfg := bluge.DefaultConfigWithDirectory(onSnapshot(ctx, snapshot))
	last, got, err := describe(ctx, func() (*bluge.Reader, error) { return bluge.OpenReader(cfg) })
	if err != nil {
		return err
	}
	local := bluge.DefaultConfig(filepath.Join(env.Dir, "local"))
	if err := apply(ctx, local, last, func(int) {}); err != nil {
		return err
	}
	_, want, err := describe(ctx, func() (*bluge.Reader, error) { return bluge.OpenReader(local) })
	if err != nil {
		return err
	} else if last < atLeast || got != want {
		return fmt.Errorf("the replica has %d batches of at least %d, and finds\n%s\nwhere a local index finds\n%s", last, atLeast, got, want)
	}
	_, err = fmt.Fprintf(env.Out, "generation %d has %d batches in %d files, and answers as a local index does\n", snapshot.Commit.Generation, last, len(snapshot.Commit.Files))
	return err
}
