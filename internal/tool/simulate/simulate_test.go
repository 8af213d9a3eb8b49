package simulate_test

import (
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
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

func TestTracesInThePublicFormats(t *testing.T) {
	each := func(layout string) (text string) {
		for _, id := range []int{7, 8, 9, 7, 8, 20} {
			text += fmt.Sprintf(layout, id)
		}
		return text
	}
	var records []byte
	for _, id := range []uint64{7, 8, 9, 7, 8, 20} {
		records = binary.LittleEndian.AppendUint64(append(records, 100, 0, 0, 0), id)
		records = binary.LittleEndian.AppendUint64(append(records, 0, 2, 0, 0), math.MaxUint64)
	}
	for _, text := range []string{
		each("%d\n"), "\ufeff# ids\r\n" + each("\"%d\",\r\n"), each("%d\n*\n"), "7 3 0 0\n7 2 0 1\n20 1 0 2\n",
		"version,time,op,size,lbn\n" + each("1,100,28,512,%d\n"), "ID;Object ID\n" + each("1;\"name; %d\"\n"), "time id size\n" + each("5  %d  512\n"),
		each("0,%d,8192,R,0.5\n"), each("128166372003061629,hm,1,Read,%d,4096,131\n"), each("0,key-%d,17,46,1,get,0\n"), string(records),
	} {
		if trace, err := simulate.Read(strings.NewReader(text)); err != nil || !slices.Equal(trace.Requests, []int32{0, 1, 2, 0, 1, 3}) {
			t.Errorf("%q gave %v, %v", text, trace, err)
		}
	}
	for text, says := range map[string]string{
		"1 2 3\n": "a header", "7\n8 9\n": "line 2", "id\n1.23457E+15\n": "lost digits", string(records[:30]): "record 2", "# none\n": "no requests",
		"id\n7\n#N/A\n": "line 3", "id\n7\nn/a\n": "no value", "time,key\n1,a\n2,NULL\n": "no value",
	} {
		if _, err := simulate.Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gave the error %v", text, err)
		}
	}
}

func TestEveryColumnThatNamesABlockCounts(t *testing.T) {
	for _, text := range []string{
		"path,offset,size\na,0,1\nb,0,1\na,9,1\na,0,1", "key,bucket\nk,x\nk,y\nl,x\nk,x", "id,filename\n1,a\n2,b\n3,c\n4,a", "id,size\n1,9\n2,9\n3,9\n1,9",
		"key,type\na,file\nb,file\nc,file\na,file",
		"Exported in March,\n\nblock trace of disk 3\ntime,lbn\n1,7\n2,8\n3,9\n4,7",
	} {
		if trace, err := simulate.Read(strings.NewReader(text)); err != nil || !slices.Equal(trace.Requests, []int32{0, 1, 2, 0}) {
			t.Errorf("%q gave %v, %v", text, trace, err)
		}
	}
	if _, err := simulate.Read(strings.NewReader("ID;Datei\n1;a\n2;a")); err == nil || !strings.Contains(err.Error(), "only numbers the rows") {
		t.Errorf("row numbers gave the error %v", err)
	}
}
