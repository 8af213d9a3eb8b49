// Package demo shows the cache at work on an S3 server in the same process.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/tool/fakes3"
	"github.com/tiercache/tiercache/policies"
)

// Origin is the name of the demo's origin.
const Origin = "demo"

// latency is added to every request, as a real object store would.
const latency = 20 * time.Millisecond

// A Demo is an S3 server with some files, and a cache in front of it.
type Demo struct {
	Cache *tiercache.Cache

	out    io.Writer
	log    *slog.Logger
	dir    string
	server policies.Server
	s3     *fakes3.Server
	files  []file
	bytes  int64
}

// Start fills an S3 server from the directory source, or with generated data if
// that is empty, and opens a cache on it. It reports to out.
func Start(source string, server policies.Server, out io.Writer, log *slog.Logger) (_ *Demo, err error) {
	d := &Demo{server: server, out: out, log: log}
	defer func() {
		if err != nil {
			err = errors.Join(err, d.Close())
		}
	}()
	if d.dir, err = os.MkdirTemp("", "tiercache-demo-"); err != nil {
		return nil, err
	}
	if d.s3, err = fakes3.Start(latency); err != nil {
		return nil, err
	}
	if source == "" {
		err = d.generate()
	} else {
		err = d.copyTree(source)
	}
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(out, "An in-process S3 holds %d files, %s, and answers after %v.\n\n", len(d.files), size(d.bytes), latency)
	d.Cache, err = d.open("node-a", true, log)
	return d, err
}

func (d *Demo) open(node string, tier1 bool, log *slog.Logger) (*tiercache.Cache, error) {
	cfg := policies.Default()
	cfg.Dirs = []string{filepath.Join(d.dir, node)}
	cfg.Server = d.server
	origin := d.s3.Origin()
	origin.Writable, origin.Revalidate = true, policies.Never // no file of the demo changes
	cfg.Origins[Origin] = origin
	cfg.Tier2.Capacity = policies.Amount{Bytes: 1 * policies.GiB}
	cfg.Tier1.Capacity = policies.Amount{}
	// The demo is brief, so a disk that is nearly full will do.
	spare := policies.Amount{Bytes: 64 * policies.MiB}
	cfg.Admission.Watermarks = policies.Watermarks{Low: spare, High: spare, Flood: spare}
	if tier1 {
		cfg.Tier1.Capacity.Bytes = 512 * policies.MiB
	}
	return tiercache.Open(cfg, tiercache.WithLogger(log))
}

// Example returns the path of one file, as origin/key.
func (d *Demo) Example() string { return Origin + "/" + d.files[0].key }

// Close stops the cache and the server, and removes their files.
func (d *Demo) Close() error {
	var errs []error
	if d.Cache != nil {
		errs = append(errs, d.Cache.Close())
	}
	if d.s3 != nil {
		errs = append(errs, d.s3.Close())
	}
	return errors.Join(append(errs, os.RemoveAll(d.dir))...)
}

// Run moves a shard from one node to another, and then reads the files from each tier in turn. It prints what each did.
func (d *Demo) Run(ctx context.Context) error {
	if err := d.failOver(ctx); err != nil {
		return err
	}
	fmt.Fprint(d.out, "\nThe bucket's other files are now read through each tier.\n\n")
	diskOnly, err := d.open("disk-only", false, d.log)
	if err != nil {
		return err
	}
	defer diskOnly.Close()
	if _, err := d.readAll(ctx, diskOnly); err != nil {
		return err
	}
	t := d.newTable()
	for _, step := range []step{
		{"cold, from S3", d.Cache, d.readAll},
		{"warm, from disk", diskOnly, d.readAll},
		{"hot, from memory", d.Cache, d.readAll},
		{"4 KiB reads, disk", diskOnly, d.readPoints},
		{"4 KiB reads, memory", d.Cache, d.readPoints},
	} {
		if err := t.run(ctx, step); err != nil {
			return err
		}
	}
	if err := t.Flush(); err != nil {
		return err
	}
	fmt.Fprintln(d.out, `
A miss is a read that waited for S3. The cold pass has hits because read-ahead got there first.
The disk rows ran on a second cache that has no tier1. Every file matched its checksum.`)
	return nil
}

// A step is one row of the table.
type step struct {
	name  string
	cache *tiercache.Cache
	work  func(context.Context, *tiercache.Cache) (timing, error)
}

type timing struct {
	took  time.Duration
	bytes int64 // of whole files
	reads int   // or small reads
}

func (t timing) speed() string {
	if t.reads > 0 {
		return fmt.Sprintf("%v/read", t.took/time.Duration(t.reads))
	}
	return fmt.Sprintf("%.0f MB/s", float64(t.bytes)/1e6/t.took.Seconds())
}

type table struct{ *tabwriter.Writer }

func (d *Demo) newTable() table {
	t := table{tabwriter.NewWriter(d.out, 0, 0, 3, ' ', 0)}
	fmt.Fprintln(t, "PASS\tTIME\tSPEED\tDOWNLOADED\tREQUESTS\tTIER1 HITS\tTIER2 HITS\tMISSES")
	return t
}

func (t table) run(ctx context.Context, s step) error {
	before := s.cache.Stats()
	timed, err := s.work(ctx, s.cache)
	if err != nil {
		return fmt.Errorf("%s: %w", s.name, err)
	}
	after := s.cache.Stats()
	_, err = fmt.Fprintf(t, "%s\t%v\t%s\t%s\t%d\t%d\t%d\t%d\n", s.name, timed.took.Round(100*time.Microsecond), timed.speed(),
		size(after.Tier3.DownloadedBytes-before.Tier3.DownloadedBytes), after.Tier3.Requests-before.Tier3.Requests,
		after.Tier1.Hits-before.Tier1.Hits, after.Tier2.Hits-before.Tier2.Hits, after.Tier2.Misses-before.Tier2.Misses)
	return err
}

func size(n int64) string { return humanize.IBytes(uint64(n)) }

func (d *Demo) readAll(ctx context.Context, c *tiercache.Cache) (timing, error) {
	shard, err := c.Shard(Origin, "")
	if err != nil {
		return timing{}, err
	}
	began := time.Now()
	g, gctx := errgroup.WithContext(ctx)
	g.SetLimit(64)
	for _, want := range d.files {
		g.Go(func() error { return want.check(gctx, shard) })
	}
	if err := g.Wait(); err != nil {
		return timing{}, err
	}
	return timing{took: time.Since(began), bytes: d.bytes}, c.Sync(ctx)
}

// readPoints makes small reads all over the largest file.
func (d *Demo) readPoints(ctx context.Context, c *tiercache.Cache) (timing, error) {
	shard, err := c.Shard(Origin, "")
	if err != nil {
		return timing{}, err
	}
	largest := slices.MaxFunc(d.files, func(a, b file) int { return cmp.Compare(a.size, b.size) })
	f, err := shard.Open(ctx, largest.key)
	if err != nil {
		return timing{}, err
	}
	defer f.Close()
	const reads = 20_000
	p := make([]byte, min(4096, f.Size()))
	began := time.Now()
	for range reads {
		if _, err := f.ReadAtContext(ctx, p, rand.Int64N(max(f.Size()/4096, 1))*4096); err != nil {
			return timing{}, err
		}
	}
	return timing{took: time.Since(began), reads: reads}, nil
}
