package main

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

// A workload's run returns a value for each of its metrics.
type workload struct {
	name           string
	kind           kind
	only           []string // the caches that it is for, if not all
	needs          string   // a program
	files, dirs    int      // with no dirs, all files are at the top
	listTTL        string   // ours, unless it is the default
	tier1          int64    // likewise
	tls            bool     // on both sides of the cache
	byDefault      bool     // ours is not told to trust a version
	size, capacity int64
	stallEvery     int64
	run            func(*trial) ([]float64, error)
	metrics        []metric
}

// A metric's target is on the ratio of ours to the best peer's, or, if it is absolute, on ours. 0 is none, unless it is absolute.
type metric struct {
	name     string
	higher   bool // is better
	target   float64
	absolute bool
	against  string // the one peer that counts, if not the best
}

func lower(name string, toBest float64) metric { return metric{name: name, target: toBest} }
func higher(name string, toBest float64) metric {
	return metric{name: name, higher: true, target: toBest}
}
func atMost(name string, limit float64) metric {
	return metric{name: name, target: limit, absolute: true}
}
func atLeast(name string, limit float64) metric {
	return metric{name: name, higher: true, target: limit, absolute: true}
}

func (m metric) to(peer string) metric {
	m.against = peer
	return m
}

// overTLS are the caches that are set up for it.
var overTLS = []string{ours, ours + "-s3", "nginx", "trafficserver", "rclone", "rclone-streams"}

var workloads = []workload{
	{name: "stream", files: 1, size: 512 * mib, capacity: 10 * gib, run: stream, metrics: []metric{
		higher("MB/s", 0), lower("CPU seconds a GB", 0),
	}},
	{name: "small", files: 101, size: 64 * kib, capacity: 10 * gib, run: small, metrics: []metric{
		lower("median ms", 1.05), atMost("requests a file", 1),
	}},
	{name: "backward", files: 1, size: gib, capacity: 10 * gib, run: backward, metrics: []metric{
		lower("ms a read", 0.4), atMost("origin bytes to bytes read", 1.5),
	}},
	{name: "strided", files: 1, size: gib, capacity: 10 * gib, run: strided, metrics: []metric{
		lower("ms a read", 0.5), atMost("origin bytes to bytes read", 1.5),
	}},
	{name: "point", files: 1, size: 4 * gib, capacity: 10 * gib, run: point, metrics: []metric{
		lower("median ms", 0.9), atMost("origin KiB a read", 300),
	}},
	{name: "tail", files: 1, size: 4 * gib, capacity: 10 * gib, stallEvery: 50, run: tail, metrics: []metric{lower("p99 ms", 0.15)}},
	{name: "herd", files: 1, size: 16 * mib, capacity: 10 * gib, run: herd, metrics: []metric{
		lower("seconds", 1), atMost("origin bytes to the file's", 1.02),
	}},
	{name: "merge", files: 512, size: 2 * mib, capacity: 256 * mib, run: merge, metrics: []metric{
		atMost("peak disk to capacity", 1.02), atMost("origin bytes to bytes read", 1.25),
	}},
	{name: "hot", needs: "wrk", files: 1, size: 16 * mib, capacity: 10 * gib, run: hot, metrics: []metric{
		higher("4 KiB ranges a second", 0.85), higher("whole file, GB/s", 1),
	}},
	{name: "current", only: []string{ours, ours + "-s3"}, byDefault: true, files: 1, size: 16 * mib, capacity: 10 * gib, run: current, metrics: []metric{
		atMost("time, to one request to the origin", 1.1), atMost("requests a read", 1),
	}},
	{name: "mid", needs: "wrk", files: 1, size: gib, capacity: 10 * gib, run: mid, metrics: []metric{
		higher("4 KiB a second", 1.2), higher("64 KiB a second", 0), higher("1 MiB a second", 0),
	}},
	{name: "disk", needs: "wrk", files: 1, size: gib, capacity: 10 * gib, tier1: 64 * mib, run: disk, metrics: []metric{
		higher("4 KiB a second", 1).to("nginx"), higher("64 KiB a second", 0), higher("1 MiB a second", 1), lower("CPU µs for 1 MiB", 2.3).to("nginx"),
	}},
	{name: "churn", files: 128, size: 16 * mib, capacity: 256 * mib, run: churn, metrics: []metric{
		// Traffic Server is the one peer that keeps to its capacity.
		higher("reads a second", 1.2).to("trafficserver"), lower("CPU µs a request", 1).to("nginx"), atMost("peak disk to capacity", 1.02), lower("origin requests a read", 0),
	}},
	{name: "tls-stream", only: overTLS, tls: true, files: 1, size: 512 * mib, capacity: 10 * gib, run: stream, metrics: []metric{
		higher("MB/s", 1.1), lower("CPU seconds a GB", 0),
	}},
	{name: "tls-hot", only: overTLS, tls: true, needs: "wrk", files: 1, size: 256 * mib, capacity: 10 * gib, run: mid, metrics: []metric{
		higher("4 KiB a second", 1.1), higher("64 KiB a second", 0), higher("1 MiB a second", 1.1),
	}},
	{name: "s3-hot", only: []string{ours}, needs: "wrk", files: 1, size: gib, capacity: 10 * gib, run: s3Hot, metrics: []metric{
		atLeast("4 KiB, to plain HTTP", 0.8), atLeast("1 MiB, to plain HTTP", 0.95),
	}},
	{name: "s3-cold", only: []string{ours + "-s3"}, files: 2, size: 512 * mib, capacity: 10 * gib, run: s3Cold, metrics: []metric{
		atLeast("rate, to the origin's own", 4),
	}},
	{name: "xroot", kind: xrooting, needs: "xrdcp", files: 1, size: 512 * mib, capacity: 10 * gib, run: xroot, metrics: []metric{
		higher("cold xrdcp, MB/s", 1.5), higher("hot xrdcp, MB/s", 1.1), higher("hot vector reads a second", 0),
	}},
	{name: "mount", kind: mounting, files: 1, size: 512 * mib, capacity: 10 * gib, run: mounted, metrics: []metric{
		higher("cold MB/s", 0), higher("warm MB/s", 0),
	}},
	{name: "mapped", kind: mounting, files: 1, size: gib, capacity: 10 * gib, run: mapped, metrics: []metric{
		lower("µs a page, at first", 0), lower("µs a page, again", 0), atMost("memory to the data", 1.3),
	}},
	// These targets are set against GeeseFS, and scaled by its times to rclone's: 0.58 to 2.12, 0.06 to 0.72, and 4.6 to 9.4.
	{name: "walk", kind: mounting, files: 5000, dirs: 50, size: 32 * kib, capacity: 10 * gib, run: walk, metrics: []metric{
		lower("cold seconds", 0.22), lower("seconds to read 200", 0.12),
	}},
	{name: "tree", kind: mounting, files: 5000, dirs: 50, listTTL: "1m", size: 32 * kib, capacity: 10 * gib, run: tree, metrics: []metric{
		lower("cold seconds", 0.22), lower("seconds again", 0), atMost("requests again", 0), lower("seconds to read 200", 0.12),
	}},
}

func timed(do func() error) (seconds float64, err error) {
	began := time.Now()
	err = do()
	return time.Since(began).Seconds(), err
}

// each calls do for 0 to n-1, so many at a time.
func each(n, atOnce int, do func(i int) error) error {
	var g errgroup.Group
	g.SetLimit(atOnce)
	for i := range n {
		g.Go(func() error { return do(i) })
	}
	return g.Wait()
}

func stream(t *trial) ([]float64, error) {
	before := t.cpu()
	seconds, err := timed(func() error { return t.get(0, 0, t.size) })
	return []float64{float64(t.size) / 1e6 / seconds, (t.cpu() - before) / float64(t.size) * 1e9}, err
}

// small leaves out the last file, which the cache has been asked about.
func small(t *trial) ([]float64, error) {
	ms, before := make([]float64, len(t.names)-1), t.requests.Load()
	for i := range ms {
		seconds, err := timed(func() error { return t.get(i, 0, t.size) })
		if err != nil {
			return nil, err
		}
		ms[i] = 1000 * seconds
	}
	slices.Sort(ms)
	return []float64{ms[len(ms)/2], float64(t.requests.Load()-before) / float64(len(ms))}, nil
}

// current reads 4 KiB of a cached file again and again, by turns with a HEAD that goes straight to the origin.
func current(t *trial) ([]float64, error) {
	const reads = 200
	head := func() error {
		req, err := http.NewRequestWithContext(t.ctx, http.MethodHead, "http://"+t.Origin+"/data/b/"+t.names[0], nil)
		if err != nil {
			return err
		}
		resp, err := t.client.Do(req)
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	if err := t.get(0, 0, t.size); err != nil {
		return nil, err
	}
	var through, direct [reads]float64
	before := t.requests.Load()
	for i := range int64(reads) {
		var readErr, headErr error
		through[i], readErr = timed(func() error { return t.get(0, i*64*kib, 4*kib) })
		direct[i], headErr = timed(head)
		if err := errors.Join(readErr, headErr); err != nil {
			return nil, err
		}
	}
	slices.Sort(through[:])
	slices.Sort(direct[:])
	return []float64{through[reads/2] / direct[reads/2], float64(t.requests.Load()-before-reads) / reads}, nil
}

func backward(t *trial) ([]float64, error) { return steps(t, t.size-256*kib, -256*kib) }

func strided(t *trial) ([]float64, error) { return steps(t, 0, 4*mib) }

func steps(t *trial, first, step int64) ([]float64, error) {
	const reads, length = 200, 256 * kib
	seconds, err := timed(func() error {
		return each(reads, 1, func(i int) error { return t.get(0, first+int64(i)*step, length) })
	})
	time.Sleep(time.Second) // what is being read ahead counts too
	return []float64{1000 * seconds / reads, float64(t.origin.Stats().Bytes) / reads / length}, err
}

// churn ranks the pieces of all files in a random order, so that neighbours share no heat.
func churn(t *trial) ([]float64, error) {
	const reads, piece = 40_000, 64 * kib
	random, perFile := rand.New(rand.NewPCG(1, 1)), int(t.size/piece)
	byRank := random.Perm(len(t.names) * perFile)
	zipf, pieces := rand.NewZipf(random, 1.05, 1, uint64(len(byRank)-1)), make([]int, reads)
	for i := range pieces {
		pieces[i] = byRank[zipf.Uint64()]
	}
	peak, before := t.peakDisk(), t.cpu()
	seconds, err := timed(func() error {
		return each(reads, 64, func(i int) error { return t.get(pieces[i]/perFile, int64(pieces[i]%perFile)*piece, piece) })
	})
	return []float64{reads / seconds, (t.cpu() - before) / reads * 1e6, float64(peak()) / float64(t.Capacity), float64(t.requests.Load()) / reads}, err
}

// pointReads returns the sorted milliseconds of n random 4 KiB reads, one at a time.
func pointReads(t *trial, n int) (ms []float64, err error) {
	random := rand.New(rand.NewPCG(1, 1))
	for range n {
		seconds, err := timed(func() error { return t.get(0, random.Int64N(t.size/(4*kib))*4*kib, 4*kib) })
		if err != nil {
			return make([]float64, n), err
		}
		ms = append(ms, 1000*seconds)
	}
	slices.Sort(ms)
	return ms, nil
}

func point(t *trial) ([]float64, error) {
	const reads = 100
	ms, err := pointReads(t, reads)
	return []float64{ms[reads/2], float64(t.origin.Stats().Bytes) / kib / reads}, err
}

func tail(t *trial) ([]float64, error) {
	const reads = 200
	ms, err := pointReads(t, reads)
	return []float64{ms[reads*99/100]}, err
}

func herd(t *trial) ([]float64, error) {
	seconds, err := timed(func() error { return each(64, 64, func(int) error { return t.get(0, 0, t.size) }) })
	return []float64{seconds, float64(t.origin.Stats().Bytes) / float64(t.size)}, err
}

func merge(t *trial) (_ []float64, err error) {
	const step = 64 * kib
	peak := t.peakDisk()
	for off := int64(0); off < t.size && err == nil; off += step {
		err = each(len(t.names), 32, func(file int) error { return t.get(file, off, step) })
	}
	return []float64{float64(peak()) / float64(t.Capacity), float64(t.origin.Stats().Bytes) / float64(t.size) / float64(len(t.names))}, err
}
