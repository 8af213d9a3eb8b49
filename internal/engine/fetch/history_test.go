package fetch

import (
	"slices"
	"testing"
)

func TestOnlyUnusedHistoriesLapse(t *testing.T) {
	var all histories
	all.init()
	busy := all.of(1, 1, 1)
	all.of(2, 1, 1)
	all.of(3, 1, 1)
	for range historySweeps + 1 {
		if all.files.Len() != 3 || all.of(1, 1, 1) != busy {
			t.Fatalf("after %d sweeps there are only %v", all.sweeps, all.files.Keys())
		}
		all.sweep()
	}
	if left := all.files.Keys(); !slices.Equal(left, []uint64{1}) {
		t.Errorf("%v are left", left)
	}
}
