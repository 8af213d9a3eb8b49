package replay

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"
)

//go:embed report.html
var pageSource string

var page = template.Must(template.New("report").Parse(pageSource))

type plot struct {
	Title, Top string
	Lines      []line
}

type line struct{ Label, Points string }

// plot draws each value against time, in a box of 600 by 140.
func (r *Report) plot(title string, labels []string, values func(Moment) []float64) plot {
	top := 0.0
	for _, m := range r.Timeline {
		top = max(top, slices.Max(values(m)))
	}
	p := plot{Title: title, Top: fmt.Sprintf("%.4g", top)}
	for i, label := range labels {
		var points strings.Builder
		for _, m := range r.Timeline {
			fmt.Fprintf(&points, "%.1f,%.1f ", 600*float64(m.Second)/float64(max(r.Seconds-1, 1)), 140-140*values(m)[i]/max(top, 1e-9))
		}
		p.Lines = append(p.Lines, line{label, points.String()})
	}
	return p
}

// WriteHTML writes the report as one page, which needs no other file.
func (r *Report) WriteHTML(out io.Writer) error {
	return page.Execute(out, struct {
		*Report
		Plots []plot
	}{r, []plot{
		r.plot("Throughput, MB/s", []string{"read"}, func(m Moment) []float64 { return []float64{float64(m.Bytes) / 1e6} }),
		r.plot("Latency, ms", []string{"p50", "p90", "p99"}, func(m Moment) []float64 { return []float64{m.Latency.P50, m.Latency.P90, m.Latency.P99} }),
		r.plot("Lag behind the schedule, ms", []string{"most"}, func(m Moment) []float64 { return []float64{m.LagMillis} }),
	}})
}
