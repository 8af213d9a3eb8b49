package fleet_test

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// distant is an origin that answers after 20 ms, and sends 100 MB/s a connection.
var distant = kit.Throttle(20*time.Millisecond, 100e6)

func median(all []time.Duration) float64 {
	return kit.Median(all).Seconds()
}

func BenchmarkFleetHerd(b *testing.B) {
	data := kit.Data(1, 256*mib)
	var herd, joiner int64
	for b.Loop() {
		f := newFleet(b)
		f.origin.SetFault(distant)
		f.origin.Put("f", data)
		f.add(8, nil)
		herd += f.cost(func() { each(f.nodes, func(n *node) { n.want("f", data) }) })
		joiner += f.cost(func() { f.add(1, nil).want("f", data) })
		each(f.nodes, func(n *node) { n.close() })
	}
	b.ReportMetric(0, "ns/op")
	kit.AtMost(b, "8 cold nodes read one file: the origin's bytes, to the file's", float64(herd)/float64(b.N*len(data)), 1.05)
	kit.AtMost(b, "a ninth joins and reads it: the origin's bytes, to the file's", float64(joiner)/float64(b.N*len(data)), 0.05)
}

// BenchmarkFleetPointRead makes 4 KiB reads of an open file, each in a block that the node has not had.
func BenchmarkFleetPointRead(b *testing.B) {
	data := kit.Data(1, 256*mib)
	var fromOrigin, fromPeer []time.Duration
	readAll := func(n *node, times *[]time.Duration) {
		f, err := n.shard.OpenFor(b.Context(), "f", tiercache.Random)
		kit.Check(b, err)
		defer f.Close()
		for i := range int64(200) {
			began := time.Now()
			_, err := f.ReadAt(make([]byte, 4096), i*(mib+4096))
			kit.Check(b, err)
			*times = append(*times, time.Since(began))
		}
	}
	for b.Loop() {
		f := newFleet(b)
		f.origin.SetFault(distant)
		f.origin.Put("f", data)
		f.cost(func() { readAll(f.add(1, nil), &fromOrigin) })
		f.wantCost("the second node", 0, func() { readAll(f.add(1, nil), &fromPeer) })
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1000*median(fromOrigin), "origin-ms")
	b.ReportMetric(1000*median(fromPeer), "peer-ms")
	kit.AtMost(b, "a cold 4 KiB read from a peer, to one from the origin", median(fromPeer)/median(fromOrigin), 0.1)
}

// BenchmarkFleetFailover warms a new primary beside a replica, and one that is in no fleet.
func BenchmarkFleetFailover(b *testing.B) {
	const files, size = 32, 16 * mib
	var alone, beside []time.Duration
	warm := func(n *node) time.Duration {
		_, err := n.shard.Acquire(b.Context())
		began := time.Now()
		kit.Check(b, errors.Join(err, n.shard.WaitWarm(b.Context())))
		took := time.Since(began)
		if got := n.Stats().Tier2.UsedBytes; got < files*size {
			b.Fatalf("%d bytes are warm", got)
		}
		n.close()
		return took
	}
	for b.Loop() {
		f := newFleet(b)
		f.onS3Behind(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
			if strings.Contains(r.URL.Path, "/files/") {
				distant(w, r, serve)
			} else {
				serve(w, r)
			}
		})
		f.holdShard(files, size)
		alone = append(alone, warm(f.open(func(cfg *policies.Config) { cfg.Cluster.Join = nil })))
		beside = append(beside, warm(f.add(1, nil)))
		f.nodes[0].close()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(alone), "origin-s")
	b.ReportMetric(median(beside), "peer-s")
	kit.AtMost(b, "warming from a replica after a failover, to warming from the origin", median(beside)/median(alone), 0.2)
}
