package tiers

import (
	"maps"
	"math/rand/v2"
	"testing"
)

func TestASparseArrayKeepsWhatIsSet(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, n := range []int64{1, pageLen, pageLen + 1, pageLen * pageLen, pageLen*pageLen + 1, maxLeaves} {
		s, want := newSparse[int64](n), map[int64]int64{}
		for _, i := range []int64{0, n - 1, random.Int64N(n), random.Int64N(n)} {
			*s.at(i), want[i] = i+1, i+1
		}
		got, visited := map[int64]int64{}, 0
		for i, element := range s.from(0) {
			visited++
			if *element != 0 {
				got[i] = *element
			}
		}
		if !maps.Equal(got, want) || visited > 4*pageLen || s.find(n) != nil || s.find(-1) != nil {
			t.Errorf("of %d elements, %d have memory, with %v; want %v", n, visited, got, want)
		}
	}
}
