package simulate_test

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/simulate"
)

var traces = flag.String("traces", "", "the directory of the *.txt.gz traces for BenchmarkHitRatio")

// BenchmarkHitRatio gives the mean of each policy over the traces, each at its three sizes. The target holds for the seven that docs/performance.md names.
func BenchmarkHitRatio(b *testing.B) {
	paths, _ := filepath.Glob(filepath.Join(*traces, "*.txt.gz"))
	if len(paths) == 0 {
		fmt.Println("| hit ratio of `lfu`, in percent | | not run: set TRACES to a directory of traces |")
		b.SkipNow()
	}
	sums, cases := map[string]float64{}, 0.0
	for _, path := range paths {
		f, err := os.Open(path)
		kit.Check(b, err)
		trace, err := simulate.Read(f)
		kit.Check(b, errors.Join(err, f.Close()))
		for _, blocks := range trace.Sizes() {
			cases++
			for _, policy := range []string{"lru", "s3fifo", "lfu", simulate.Optimum} {
				result, err := trace.Run(policy, blocks)
				kit.Check(b, err)
				sums[policy] += 100 * float64(result.Hits) / float64(result.Requests)
			}
		}
	}
	for policy, sum := range sums {
		b.ReportMetric(sum/cases, policy+"-%")
	}
	kit.AtLeast(b, "hit ratio of `lfu`, in percent", math.Round(10*sums["lfu"]/cases)/10, 54.3)
}
