package fetch

import (
	"slices"
	"testing"
)

func TestOnlyUnusedHistoriesLapse(t *testing.T) {
	var all histories
	all.init()
	busy := all.ofLocked(1)
	all.ofLocked(2)
	all.ofLocked(3)
	for range historySweeps + 1 {
		if all.files.Len() != 3 || all.ofLocked(1) != busy {
			t.Fatalf("after %d sweeps there are only %v", all.sweeps, all.files.Keys())
		}
		all.sweep()
	}
	if left := all.files.Keys(); !slices.Equal(left, []uint64{1}) {
		t.Errorf("%v are left", left)
	}
}
