package catalog

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

func TestAListingAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(kit.Seed(t), 0))
	some := func() Entry {
		e := Entry{Name: fmt.Sprint(random.IntN(300)), File: random.IntN(2) == 0, Dir: random.IntN(2) == 0}
		if e.File {
			e.Version = remote.Object{Key: "d/" + e.Name, Size: random.Int64N(1 << 40), ETag: fmt.Sprint(random.Int()), ModTime: time.Unix(random.Int64N(1e9), 0).UTC()}
		}
		return e
	}
	want, l := map[string]Entry{}, &Listing{dir: "d"}
	for range 300 {
		if e := some(); e.exists() {
			l.add(e)
			was := want[e.Name]
			e.Dir = e.Dir || was.Dir
			if !e.File {
				e.File, e.Version = was.File, was.Version
			}
			want[e.Name] = e
		}
	}
	l = l.sorted()
	for round := range 50 {
		var entries []Entry
		for _, name := range slices.Sorted(maps.Keys(want)) {
			entries = append(entries, want[name])
			if l.Find(name) != want[name] {
				t.Fatalf("round %d: found %v, want %v", round, l.Find(name), want[name])
			}
		}
		if got := slices.Collect(parseListing("d", l.data).All()); !slices.Equal(got, entries) {
			t.Fatalf("round %d: got %v, want %v", round, got, entries)
		}
		changes := map[string]Entry{}
		for range random.IntN(40) {
			e := some()
			changes[e.Name], want[e.Name] = e, e
		}
		maps.DeleteFunc(want, func(_ string, e Entry) bool { return !e.exists() })
		l = l.with(changes)
	}
}

func FuzzSavedListing(f *testing.F) {
	r := &record{dir: tiers.Name{Origin: "o"}, base: new(Listing)}
	r.apply("d", func(e *Entry) { e.Dir = true })
	r.apply("f", func(e *Entry) { e.File = true })
	f.Add(r.summary(), r.base.with(r.changes).data)
	f.Fuzz(func(t *testing.T, summary, names []byte) {
		if l := parseListing("", names); l != nil && len(slices.Collect(l.All())) != l.Len() {
			t.Error("the entries are miscounted")
		}
		if r := decodeRecord(workingset.Listing{Summary: summary}); r != nil && r.count != r.base.with(r.changes).Len() {
			t.Error("the changes are miscounted")
		}
	})
}
