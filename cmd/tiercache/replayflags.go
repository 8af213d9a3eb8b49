package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache/internal/tool/replay"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

// targetFlags name the cache under test.
type targetFlags struct {
	url      string
	capacity positive
}

func (f *targetFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.url, "target", "", "the HTTP or xroot `URL` below which a cache serves the source; $TIERCACHE_TOKEN is sent to it")
	f.capacity = 256
	cmd.Flags().Var(&f.capacity, "capacity", "how many files may be open at once")
}

// positive is a flag that takes a count of at least 1.
type positive int32

func (p *positive) String() string { return strconv.Itoa(int(*p)) }
func (*positive) Type() string     { return "int" }

func (p *positive) Set(text string) error {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return errors.New("give a whole number of at least 1")
	}
	*p = positive(n)
	return nil
}

func (f *targetFlags) open() (replay.Target, error) {
	t, err := replay.NewTarget(f.url, os.Getenv("TIERCACHE_TOKEN"))
	if err != nil {
		return nil, usageError{err}
	}
	return t, nil
}

// runFlags describe a run and its report.
type runFlags struct {
	replay.Schedule
	from                         time.Duration
	profiles, source, json, html string
}

func (f *runFlags) register(cmd *cobra.Command) {
	f.Workers, f.Lease, f.Patience = 1, 5*time.Second, time.Minute
	flags := cmd.Flags()
	flags.StringVar(&f.profiles, "profiles", "", "a YAML `FILE` of how files are read (default: each once, from start to end)")
	flags.Uint64Var(&f.Seed, "seed", 1, "the same seed gives the same reads")
	flags.Float64Var(&f.Speed, "speed", 1, "how many times faster than the log to play")
	flags.DurationVar(&f.from, "from", 0, "skip this much of the log")
	flags.TimeVar(&f.Start, "start", time.Time{}, []string{time.RFC3339}, "begin at this `TIME`, such as 2026-03-01T10:00:00Z")
	flags.StringVar(&f.source, "source", "", "the `URL` of a running source, to count its bytes")
	flags.StringVar(&f.json, "json", "", "write the report to this `FILE` as JSON")
	flags.StringVar(&f.html, "html", "", "write the report to this `FILE` as a page with plots")
}

func (f *runFlags) coordinator(cmd *cobra.Command, log string) (*replay.Coordinator, error) {
	in, err := openInput(cmd, log)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	var skipped int
	if f.Opens, skipped, err = replay.ReadLog(in); err != nil {
		return nil, fmt.Errorf("%s: %w", log, err)
	} else if skipped > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: requests that read no file are left out: %d\n", log, skipped)
	}
	f.Opens = slices.DeleteFunc(f.Opens, func(o replay.Open) bool { return o.At < f.from })
	if len(f.Opens) == 0 {
		return nil, errors.New("--from is past the end of the log")
	}
	for i := range f.Opens {
		f.Opens[i].At -= f.from
	}
	f.Profiles = []byte(replay.DefaultProfiles)
	if f.profiles != "" {
		if f.Profiles, err = os.ReadFile(f.profiles); err != nil {
			return nil, err
		}
	}
	return replay.NewCoordinator(f.Schedule)
}

// play has drive play the log, and writes the reports.
func (f *runFlags) play(cmd *cobra.Command, log string, drive func(context.Context, *replay.Coordinator, func(string)) (*replay.Report, error)) error {
	c, err := f.coordinator(cmd, log)
	if err != nil {
		return usageError{err}
	}
	var before source.Stats
	if f.source != "" {
		if before, err = replay.SourceStats(f.source); err != nil {
			return err
		}
	}
	format, end := "%s\n", ""
	if isTerminal(os.Stderr) {
		format, end = "\r\x1b[K%s", "\r\x1b[K"
	}
	report, err := drive(cmd.Context(), c, func(line string) { fmt.Fprintf(cmd.ErrOrStderr(), format, line) })
	fmt.Fprint(cmd.ErrOrStderr(), end)
	if err != nil {
		return err
	}
	if f.source != "" {
		if after, err := replay.SourceStats(f.source); err == nil {
			report.Origin = &source.Stats{Requests: after.Requests - before.Requests, Bytes: after.Bytes - before.Bytes}
		}
	}
	return errors.Join(report.WriteText(cmd.OutOrStdout()), report.Err(),
		save(f.json, func(w io.Writer) error { return printJSON(w, report) }), save(f.html, report.WriteHTML))
}

// save writes a file, unless path is empty.
func save(path string, write func(io.Writer) error) error {
	var out bytes.Buffer
	if path == "" {
		return nil
	}
	if err := write(&out); err != nil {
		return err
	}
	return os.WriteFile(path, out.Bytes(), 0o666)
}
