package workingset_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

func name(key string) tiers.Name { return tiers.Name{Origin: "o", Key: key} }

// with opens the index in dir for use, and returns its summary.
func with(t *testing.T, dir string, use func(*workingset.Index)) workingset.Summary {
	x, summary, err := workingset.Open(workingset.Options{Dirs: []string{dir}, Logger: kit.Quiet})
	kit.Check(t, err)
	use(x)
	kit.Check(t, x.Close())
	return summary
}

func TestRecordsComeBackByFileAndInOrder(t *testing.T) {
	with(t, t.TempDir(), func(x *workingset.Index) {
		record := func(key string, part uint32) tiers.Record {
			return tiers.Record{Name: name(key), Part: part, Data: []byte(key)}
		}
		kit.Check(t, x.Apply(&workingset.Batch{Files: slices.Values([][]tiers.Record{
			{record("a/b", 0)}, {record("a", 300), record("a", 0), record("a", 2), record("a", 1)}, {{Name: name("a"), Part: 2}},
		})}))
		for only, want := range map[tiers.Name]string{{}: "a0 a1 a300 |a/b0 |", name("a"): "a0 a1 a300 |", name("b"): ""} {
			var got string
			kit.Check(t, x.Files(only, func(records []tiers.Record) bool {
				for _, r := range records {
					got += fmt.Sprintf("%s%d ", r.Data, r.Part)
				}
				got += "|"
				return true
			}))
			if got != want {
				t.Errorf("%v: %q, want %q", only, got, want)
			}
		}
	})
}

func TestPinsUploadsAndCommitsOutliveAStop(t *testing.T) {
	dir, upload, doubt := t.TempDir(), workingset.Upload{Name: name("u"), Token: "t", ID: "id"}, workingset.ID{Generation: 7, Nonce: 9}
	with(t, dir, func(x *workingset.Index) {
		kit.Check(t, x.Apply(&workingset.Batch{
			Started: true, Pins: map[tiers.Name]bool{name("p"): true, name("q"): false}, Uploads: []workingset.Upload{upload},
			Heads: []workingset.Head{{Shard: name("s"), Own: true, Manifest: []byte("m")}}, Doubts: map[tiers.Name]workingset.ID{name("s"): doubt},
		}))
	})
	got := with(t, dir, func(x *workingset.Index) {
		if head, id, err := x.Head(name("s")); err != nil || string(head.Manifest) != "m" || id != doubt {
			t.Errorf("head %+v, doubt %v, %v", head, id, err)
		}
	})
	want := workingset.Summary{Crashed: true, Pins: []tiers.Name{name("p")}, Uploads: []workingset.Upload{upload}, Written: []tiers.Name{name("s")}}
	want.Committed = want.Written
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%+v", got)
	}
}

func TestAnIndexThatIsNotTrustedIsClearedButNothingBesideIt(t *testing.T) {
	dir := t.TempDir()
	foreign := filepath.Join(dir, "tiercache-index", "notes.txt")
	with(t, dir, func(x *workingset.Index) {
		kit.WriteFile(t, foreign, nil)
		kit.Check(t, x.Apply(&workingset.Batch{Pins: map[tiers.Name]bool{name("p"): true}}))
		x.SetTrusted(false)
	})
	if _, _, err := workingset.Open(workingset.Options{Dirs: []string{dir}, Keep: true}); !errors.Is(err, workingset.ErrDamaged) {
		t.Errorf("with Keep: %v", err)
	}
	summary := with(t, dir, func(*workingset.Index) {})
	if _, err := os.Stat(foreign); err != nil || summary.Pins != nil {
		t.Errorf("pins %v, %v", summary.Pins, err)
	}
}

func TestACommitKnowsItsAncestorsOverTheLast128Writers(t *testing.T) {
	var head *workingset.Manifest
	for g := range uint64(400) {
		m := &workingset.Manifest{ID: workingset.ID{Nonce: 1 + g/2}}
		m.Follow(head)
		head = m
	}
	for generation, nonce := range map[int64]uint64{144: 0, 145: 73, 146: 73, 400: 200, 401: 0} {
		if got := head.Ancestor(generation); got.Nonce != nonce {
			t.Errorf("generation %d: %+v, want the nonce %d", generation, got, nonce)
		}
	}
}

func TestListingsAreReplacedKeptAndDeleted(t *testing.T) {
	x, _, err := workingset.Open(workingset.Options{Dirs: []string{t.TempDir()}})
	kit.Check(t, err)
	defer x.Close()
	dir, large := tiers.Name{Origin: "o", Key: "d"}, kit.Data(1, 600<<10)
	below := workingset.Listing{Dir: tiers.Name{Origin: "o", Key: "d/e"}, Summary: []byte("e"), Names: []byte("names")}
	kit.Check(t, x.Apply(&workingset.Batch{Listings: []workingset.Listing{below}}))
	for _, step := range []struct{ summary, names, want []byte }{
		{[]byte("1"), large, large}, {[]byte("2"), nil, large}, {[]byte("3"), large[:9], large[:9]}, {nil, nil, nil}, {[]byte("4"), nil, nil},
	} {
		kit.Check(t, x.Apply(&workingset.Batch{Listings: []workingset.Listing{{Dir: dir, Summary: step.summary, Names: step.names}}}))
		want := []workingset.Listing{{Dir: dir, Summary: step.summary, Names: step.want}, below}
		if step.summary == nil {
			want = want[1:]
		}
		if got, err := x.Listings(); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("after step %q there are %d listings, and not those wanted; error: %v", step.summary, len(got), err)
		}
	}
}
