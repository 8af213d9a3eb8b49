package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A row is one metric of one workload.
type row struct {
	metric
	title string
	runs  map[string][]float64 // by cache; empty for one that failed
}

func newRows(w workload) (rows []row) {
	for _, m := range w.metrics {
		rows = append(rows, row{m, w.name + ": " + m.name, map[string][]float64{}})
	}
	return rows
}

func (r row) median(cache string) (value float64, ok bool) {
	runs := slices.Sorted(slices.Values(r.runs[cache]))
	if len(runs) == 0 {
		return 0, false
	}
	return (runs[len(runs)/2] + runs[(len(runs)-1)/2]) / 2, true
}

func (r row) beats(a, b float64) bool { return a == b || a > b == r.higher }

// verdict sets our figure against the target.
func (r row) verdict() string {
	value, ok := r.median(ours)
	if !ok {
		value, ok = r.median(ours + "-s3")
	}
	best, peers := 0.0, 0
	for name := range r.runs {
		if v, ok := r.median(name); ok && !strings.HasPrefix(name, ours) && (r.against == "" || r.against == name) {
			peers++
			if peers == 1 || r.beats(v, best) {
				best = v
			}
		}
	}
	if !ok || (peers == 0 && !r.absolute) {
		return ""
	}
	text, peer := fmt.Sprint(r.target), cmp.Or(r.against, "the best peer")
	if !r.absolute {
		value /= best
		if r.target == 0 {
			return fmt.Sprintf("none; is %.2f× %s", value, peer)
		}
		text = fmt.Sprintf("%g× %s; is %.2f×", r.target, peer, value)
	}
	if r.beats(value, r.target) {
		return text + ": met"
	}
	return text + ": **missed**"
}

func columns() (names []string) {
	for _, c := range caches {
		if !slices.Contains(names, c.name) {
			names = append(names, c.name)
		}
	}
	return names
}

func number(v float64) string {
	if v >= 100 {
		return fmt.Sprintf("%.0f", v)
	}
	return fmt.Sprintf("%#.3g", v)
}

func table(rows []row) string {
	var out strings.Builder
	fmt.Fprintf(&out, "| Workload | %s | Target |\n|---|%s---|\n", strings.Join(columns(), " | "), strings.Repeat("--:|", len(columns())))
	for _, r := range rows {
		fmt.Fprintf(&out, "| %s |", r.title)
		for _, name := range columns() {
			cell := ""
			if v, ok := r.median(name); ok {
				cell = number(v)
			} else if r.runs[name] != nil {
				cell = "failed"
			}
			fmt.Fprintf(&out, " %s |", cell)
		}
		fmt.Fprintf(&out, " %s |\n", r.verdict())
	}
	return out.String()
}

// svg draws a panel of bars for each row, each on its own scale from zero.
func svg(rows []row) string {
	const across, width, height, label, longest = 3, 320, 165, 100, 155
	var out strings.Builder
	fmt.Fprintf(&out, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`+
		`<rect width="100%%" height="100%%" fill="white"/>`+"\n", across*width, (len(rows)+across-1)/across*height)
	for i, r := range rows {
		x, y, most := i%across*width+10, i/across*height+18, 0.0
		better := map[bool]string{true: "higher", false: "lower"}[r.higher]
		fmt.Fprintf(&out, `<text x="%d" y="%d"><tspan font-weight="bold">%s</tspan> (%s wins)</text>`+"\n", x, y, r.title, better)
		for name := range r.runs {
			v, _ := r.median(name)
			most = max(most, v)
		}
		for _, name := range columns() {
			v, ok := r.median(name)
			if !ok {
				continue
			}
			y += 18
			colour, length := "#aaa", int(longest*v/most)
			if strings.HasPrefix(name, ours) {
				colour = "#26a"
			}
			fmt.Fprintf(&out, `<text x="%d" y="%d">%s</text><rect x="%d" y="%d" width="%d" height="13" fill="%s"/><text x="%d" y="%d">%s</text>`+"\n",
				x, y, name, x+label, y-11, length, colour, x+label+length+4, y, number(v))
		}
	}
	return out.String() + "</svg>\n"
}
