package replay

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	pb "github.com/tiercache/tiercache/internal/tool/replay/replaypb"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

// A histogram counts durations, in eight buckets to each doubling of microseconds.
type histogram map[int32]int64

func (h histogram) observe(d time.Duration) {
	h[int32(8*math.Log2(max(float64(d.Microseconds()), 1)))]++
}

func (h histogram) add(other histogram) {
	for bucket, n := range other {
		h[bucket] += n
	}
}

func (h histogram) count() (n int64) {
	for _, more := range h {
		n += more
	}
	return n
}

// Percentiles are in milliseconds, to within 5%.
type Percentiles struct {
	P50 float64 `json:"p50_ms"`
	P90 float64 `json:"p90_ms"`
	P99 float64 `json:"p99_ms"`
	Max float64 `json:"max_ms"`
}

func (h histogram) percentiles() Percentiles {
	at := func(q float64) float64 {
		rank := q * float64(h.count())
		for _, bucket := range slices.Sorted(maps.Keys(h)) {
			rank -= float64(h[bucket])
			if rank <= 0 {
				return math.Round(math.Exp2((float64(bucket)+0.5)/8)) / 1000
			}
		}
		return 0
	}
	return Percentiles{at(0.5), at(0.9), at(0.99), at(1)}
}

func (p Percentiles) String() string {
	return fmt.Sprintf("p50 %.2f ms, p90 %.2f, p99 %.2f, max %.2f", p.P50, p.P90, p.P99, p.Max)
}

// Report is the outcome of a run. Every open is counted as completed, failed or lost.
type Report struct {
	Opens     int `json:"opens"`
	Completed int `json:"completed"`
	Failed    int `json:"failed"`
	Lost      int `json:"lost"`
	// Reoffered counts the times that an open was taken from a dead worker.
	Reoffered int `json:"reoffered"`

	Seconds int64       `json:"seconds"`
	Reads   int64       `json:"reads"`
	Bytes   int64       `json:"bytes"`
	Latency Percentiles `json:"latency"`
	// Lag is how late the opens began.
	Lag Percentiles `json:"lag"`
	// Origin is what the source served during the run, if that is known.
	Origin *source.Stats `json:"origin"`

	WrongBytes int64 `json:"wrong_bytes"`
	// Wrong and Errors list the first ten thousand.
	Wrong    []WrongByte `json:"wrong"`
	Errors   []Failure   `json:"errors"`
	Timeline []Moment    `json:"timeline"`
}

// WrongByte is one byte that came back wrong.
type WrongByte struct {
	File   string `json:"file"`
	Offset int64  `json:"offset"`
}

// Failure is an open that did not complete.
type Failure struct {
	File  string `json:"file"`
	Error string `json:"error"`
}

// A Moment is one second of a run.
type Moment struct {
	Second  int64       `json:"second"`
	Bytes   int64       `json:"bytes"`
	Latency Percentiles `json:"latency"`
	// LagMillis is the most that an open due in it was late.
	LagMillis float64 `json:"lag_ms"`
}

// A tally is a Report in the making.
type tally struct {
	Report
	moments map[int64]*moment
	lags    histogram
}

type moment struct {
	Moment
	latencies histogram
}

func (t *tally) ended() int { return t.Completed + t.Failed + t.Lost }

func (t *tally) at(second int64) *moment {
	if t.moments == nil {
		t.moments, t.lags = map[int64]*moment{}, histogram{}
	}
	if t.moments[second] == nil {
		t.moments[second] = &moment{Moment{Second: second}, histogram{}}
	}
	return t.moments[second]
}

func (t *tally) addError(o Open, cause string) {
	if len(t.Errors) < maxListed {
		t.Errors = append(t.Errors, Failure{"/" + o.Name, cause})
	}
}

func (t *tally) addWrong(o Open, r *pb.Result) {
	t.WrongBytes += r.GetWrongBytes()
	for _, off := range r.GetWrongOffsets() {
		if len(t.Wrong) < maxListed {
			t.Wrong = append(t.Wrong, WrongByte{"/" + o.Name, off})
		}
	}
}

func (t *tally) add(o Open, due time.Duration, r *pb.Result) {
	if r.GetError() == "" {
		t.Completed++
	} else {
		t.Failed++
		t.addError(o, r.GetError())
	}
	m := t.at(int64(due / time.Second))
	m.LagMillis = max(m.LagMillis, float64(r.GetLagMicros())/1000)
	t.lags.observe(time.Duration(r.GetLagMicros()) * time.Microsecond)
	for _, s := range r.GetSeconds() {
		m := t.at(s.GetSecond())
		m.Bytes += s.GetBytes()
		m.latencies.add(s.GetLatencies())
		t.Bytes += s.GetBytes()
	}
}

func size64(n int64) string { return humanize.Bytes(uint64(max(n, 0))) }

func (t *tally) progress(elapsed time.Duration, workers int) string {
	return fmt.Sprintf("%v: %d of %d opens, %s, %d failed, %d wrong bytes, %d workers",
		elapsed.Round(time.Second), t.ended(), t.Opens, size64(t.Bytes), t.Failed+t.Lost, t.WrongBytes, workers)
}

func (t *tally) report() *Report {
	r, all := t.Report, histogram{}
	r.Wrong, r.Errors, r.Timeline = append([]WrongByte{}, r.Wrong...), append([]Failure{}, r.Errors...), []Moment{}
	for _, second := range slices.Sorted(maps.Keys(t.moments)) {
		m := t.moments[second]
		// Idle seconds are marked at both ends, so that no plot draws a line across them.
		for _, idle := range slices.Compact([]int64{r.Seconds, second - 1}) {
			if second > r.Seconds {
				r.Timeline = append(r.Timeline, Moment{Second: idle})
			}
		}
		all.add(m.latencies)
		m.Latency = m.latencies.percentiles()
		r.Timeline, r.Seconds = append(r.Timeline, m.Moment), second+1
	}
	r.Reads, r.Latency, r.Lag = all.count(), all.percentiles(), t.lags.percentiles()
	return &r
}

// Err returns why the run failed, or nil if every open completed and every byte was right.
func (r *Report) Err() error {
	if r.WrongBytes > 0 || r.Completed < r.Opens {
		return fmt.Errorf("the run failed: %d wrong bytes, %d failed opens, %d lost", r.WrongBytes, r.Failed, r.Lost)
	}
	return nil
}

// Summary returns the main figures, each as a name and its text.
func (r *Report) Summary() [][2]string {
	origin := "not counted: give --source"
	if r.Origin != nil {
		origin = fmt.Sprintf("%s in %d requests, %.2f of what was read", size64(r.Origin.Bytes), r.Origin.Requests, float64(r.Origin.Bytes)/float64(max(r.Bytes, 1)))
	}
	return [][2]string{
		{"opens", fmt.Sprintf("%d of %d completed, %d failed, %d lost, %d offered again", r.Completed, r.Opens, r.Failed, r.Lost, r.Reoffered)},
		{"read", fmt.Sprintf("%s in %d reads over %d s, %s/s", size64(r.Bytes), r.Reads, r.Seconds, size64(r.Bytes/max(r.Seconds, 1)))},
		{"latency", r.Latency.String()},
		{"lag", r.Lag.String()},
		{"origin", origin},
		{"wrong bytes", fmt.Sprint(r.WrongBytes)},
	}
}

// WriteText writes the summary, the run in ten steps, and the first faults.
func (r *Report) WriteText(out io.Writer) error {
	const most = 20
	t := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	for _, row := range r.Summary() {
		fmt.Fprintf(t, "%s\t%s\n", row[0], row[1])
	}
	fmt.Fprintln(t, "\nSECOND\tREAD\tP50 MS\tP99 MS\tLAG MS")
	for i := 0; i < len(r.Timeline); i += (len(r.Timeline) + 9) / 10 {
		m := r.Timeline[i]
		fmt.Fprintf(t, "%d\t%s\t%.2f\t%.2f\t%.0f\n", m.Second, size64(m.Bytes), m.Latency.P50, m.Latency.P99, m.LagMillis)
	}
	for _, w := range r.Wrong[:min(len(r.Wrong), most)] {
		fmt.Fprintf(t, "wrong byte: %q at offset %d\n", w.File, w.Offset)
	}
	for _, e := range r.Errors[:min(len(r.Errors), most)] {
		fmt.Fprintf(t, "error: %q: %q\n", e.File, e.Error)
	}
	if len(r.Wrong) > most || len(r.Errors) > most {
		fmt.Fprintln(t, "The JSON and HTML reports list more.")
	}
	return t.Flush()
}
