package meter

import (
	"fmt"
	"testing"
)

func TestTotalsAndSeriesNeverFall(t *testing.T) {
	var r Roster
	shards := make([]Counters, maxSeries+2)
	for i := range shards {
		shards[i].Shard = fmt.Sprint(i)
		shards[i].Tier1.Hits.Add(10)
		r.Join(&shards[i])
	}
	shards[0].Files.Add(1)
	if r.Leave(&shards[0]) {
		t.Error("a shard left while the table had a file of it")
	}
	before := r.Sum().Tier1
	if !r.Leave(&shards[1]) || !r.Leave(&shards[maxSeries]) {
		t.Fatal("an empty shard could not leave")
	}
	series := r.Series()
	if after := r.Sum().Tier1; after.Hits != before.Hits || len(series) != maxSeries || series[maxSeries-1].Tier1.Hits != 2 {
		t.Errorf("%d of %d hits are left, in %d series", after.Hits, before.Hits, len(series))
	}
}
