// Command bench runs the same workloads through tiercache and its peers, checks
// every byte, and prints the medians as Markdown. Run it with "make bench".
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

func main() {
	runs := flag.Int("runs", 3, "how many runs each median is of")
	only := flag.String("only", "", "run only the workload/cache pairs that match this regular expression")
	plot := flag.String("plot", "", "write a plot to this SVG file")
	limit := flag.Duration("limit", 2*time.Minute, "how long one run may take")
	flag.Parse()
	log.SetFlags(0)
	pattern, err := regexp.Compile(*only)
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	var rows []row
	failed := false
	for _, w := range workloads {
		results := newRows(w)
		// The caches take turns, so that a noisy machine disturbs them alike.
		active := slices.DeleteFunc(slices.Clone(caches), func(c cache) bool {
			if c.kind != w.kind || (w.only != nil && !slices.Contains(w.only, c.name)) || !pattern.MatchString(w.name+"/"+c.name) {
				return true
			}
			why := c.unavailable()
			if why == "" {
				why = missing(w.needs)
			}
			if why != "" {
				log.Printf("%s/%s is skipped: %s", w.name, c.name, why)
			}
			return why != ""
		})
		for range *runs {
			active = slices.DeleteFunc(active, func(c cache) bool {
				values, err := measure(ctx, w, c, *limit)
				if ctx.Err() != nil {
					log.Fatal("interrupted")
				}
				if err != nil {
					log.Printf("%s/%s failed: %v", w.name, c.name, err)
					failed = failed || strings.HasPrefix(c.name, ours)
				} else {
					log.Printf("%s/%s %.4g", w.name, c.name, values)
				}
				for i := range results {
					if err != nil {
						results[i].runs[c.name] = []float64{}
					} else {
						results[i].runs[c.name] = append(results[i].runs[c.name], values[i])
					}
				}
				return err != nil
			})
		}
		if len(results[0].runs) > 0 {
			rows = append(rows, results...)
		}
	}
	fmt.Print(table(rows))
	if *plot != "" {
		if err := os.WriteFile(*plot, []byte(svg(rows)), 0o644); err != nil {
			log.Fatal(err)
		}
	}
	if failed {
		os.Exit(1)
	}
}
