// Search runs Zoekt on an index that lives in S3. It indexes the Go toolchain's
// source, commits the index as a shard, searches on one node, and recovers and
// searches on another.
package main

import (
	"context"
	"errors"
	"fmt"
	"go/build"
	"io"
	"os"
	"path/filepath"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/sourcegraph/zoekt/query"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/examples/internal/harness"
)

func main() {
	harness.Main(5*time.Millisecond, func(ctx context.Context, env harness.Env) error {
		return run(ctx, env, filepath.Join(build.Default.GOROOT, "src"))
	})
}

func parseQueries() (queries []query.Q) {
	for _, text := range []string{"ErrUnexpectedEOF file:http", "MaxBytesReader", `"func ParseCIDR"`, `Dial(TCP|UDP)\(`, "TLSHandshakeTimeout"} {
		q, err := query.Parse(text)
		if err != nil {
			panic(err)
		}
		queries = append(queries, q)
	}
	return queries
}

func run(ctx context.Context, env harness.Env, source string) error {
	names, size, err := buildIndex(source, env.Dir)
	if err != nil {
		return err
	}
	queries := parseQueries()
	local, err := openLocal(env.Dir, names)
	if err != nil {
		return err
	}
	defer local.close()
	want, err := local.search(ctx, queries)
	if err != nil || want == nil {
		return errors.Join(errors.New("the local index finds nothing"), err)
	}
	fmt.Fprintf(env.Out, "The index has %d files, %s. Each cache has %s. %d queries match %d lines.\n\n",
		len(names), harness.MiB(size), harness.MiB(size/4), len(queries), len(want))

	table := tabwriter.NewWriter(env.Out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "SEARCH\tLATENCY\tDOWNLOADED")
	row := func(name string, e *engine, node harness.Node) error {
		before, began := node.Downloaded(), time.Now()
		got, err := e.search(ctx, queries)
		if err != nil || !slices.Equal(got, want) {
			return errors.Join(fmt.Errorf("%s: the results differ from the local index's", name), err)
		}
		latency := time.Since(began) / time.Duration(len(queries))
		fmt.Fprintf(table, "%s\t%v\t%s\n", name, latency.Round(time.Microsecond), harness.MiB(node.Downloaded()-before))
		return node.Cache.Sync(ctx)
	}

	a, err := env.Node(size / 4)
	if err != nil {
		return err
	}
	defer a.Cache.Close()
	if err := upload(ctx, a.Shard, env.Dir, names); err != nil {
		return err
	}
	onA, err := openCached(ctx, a.Shard, names)
	if err != nil {
		return err
	}
	defer onA.close()
	err = errors.Join(row("local files", local, a), row("node A, cold", onA, a), row("node A, again", onA, a), row("node A, warm", onA, a))
	if err != nil {
		return err
	}
	if _, err := a.Commit(ctx, names); err != nil {
		return err
	}

	b, err := env.Node(size / 4)
	if err != nil {
		return err
	}
	defer b.Cache.Close()
	commit, err := b.Recover(ctx)
	if err != nil {
		return err
	}
	onB, err := openCached(ctx, b.Shard, commit.Files)
	if err != nil {
		return err
	}
	defer onB.close()
	if err := b.WaitWarm(ctx); err != nil {
		return err
	}
	recovered := b.Downloaded()
	if err := errors.Join(row("node B, recovered", onB, b), table.Flush()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(env.Out, "\nNode B fetched %s to load the index and recover. Every search gave the local index's results.\n", harness.MiB(recovered))
	return err
}

func upload(ctx context.Context, shard *tiercache.Shard, dir string, names []string) error {
	for _, name := range names {
		src, err := os.Open(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		w, err := shard.Create(ctx, name, tiercache.WithoutLocalCopy())
		if err == nil {
			if _, err = io.Copy(w, src); err == nil {
				err = w.CloseContext(ctx)
			}
			err = errors.Join(err, w.Abort())
		}
		if err := errors.Join(err, src.Close()); err != nil {
			return err
		}
	}
	return nil
}
