package testkit

import (
	"fmt"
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
