package testkit

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"
	"testing"
)

// AtMost prints a benchmark's figure beside its target, as a row of the table that ends "make bench".
func AtMost(b *testing.B, work string, value, target float64) {
	printRow(b, work, value, fmt.Sprintf("at most %g", target), value <= target)
}

// AtLeast is [AtMost] for a figure that is better when it is higher.
func AtLeast(b *testing.B, work string, value, target float64) {
	printRow(b, work, value, fmt.Sprintf("at least %g", target), value >= target)
}

func printRow(b *testing.B, work string, value float64, target string, met bool) {
	verdict := "**missed**"
	if met {
		verdict = "met"
	}
	if !b.Failed() {
		fmt.Printf("\n| %s | %.4g | %s: %s |\n", work, value, target, verdict)
	}
}

// CPU returns the seconds, user and system, that this process has used.
func CPU(t testing.TB) float64 {
	var use syscall.Rusage
	Check(t, syscall.Getrusage(syscall.RUSAGE_SELF, &use))
	return float64(use.Utime.Nano()+use.Stime.Nano()) / 1e9
}

// Median returns that of values, which is not empty.
func Median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// WantFlat fails if samples, taken over a long run, grow by over a quarter and some slack. The first fifth is for warming up.
func WantFlat(t testing.TB, what string, samples []float64, slack float64) {
	t.Helper()
	n := len(samples) / 5
	if n == 0 {
		t.Fatalf("%s: only %d samples", what, len(samples))
	}
	early, late := Median(samples[n:2*n]), Median(samples[4*n:])
	t.Logf("%s: %.0f in the second fifth, %.0f in the last", what, early, late)
	if late > 1.25*early+slack {
		t.Errorf("%s grows", what)
	}
}
