package catalog_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/enginetest"
	"github.com/tiercache/tiercache/internal/engine/retry"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const latency = 20 * time.Millisecond

// A rig is an engine on a fake clock, whose origin answers after latency.
type rig struct {
	*testing.T
	*enginetest.Engine
	store *kit.Objects
	dir   string
	ttl   time.Duration
}

// run gives the origin these keys, each with itself as its content.
func run(t *testing.T, listTTL time.Duration, keys []string, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, store: new(kit.Objects), dir: t.TempDir(), ttl: listTTL}
		for _, key := range keys {
			r.store.Set(key, key)
		}
		r.answerAfter(latency)
		r.start()
		test(r)
	})
}

func (r *rig) start() {
	r.Engine = enginetest.Open(r.T, r.dir, r.store)
	r.Origin.Configure(r.store, policies.Origin{
		Writable: true, ListTTL: policies.Duration(r.ttl), Revalidate: policies.Duration(time.Minute), StaleIfError: policies.Never,
	}.WithDefaults())
}

func (r *rig) restart() {
	r.Close()
	r.start()
}

func (r *rig) answerAfter(d time.Duration) {
	r.store.OnReply(func(ctx context.Context, _, _ string) error { return retry.Sleep(ctx, d) })
}

func (r *rig) want(what string, got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) atMost(what string, got, limit int64) {
	r.Helper()
	if got > limit {
		r.Errorf("%s: got %d, want at most %d", what, got, limit)
	}
}

// requests returns how many look-ups, reads and listings work costs, those in the background included.
func (r *rig) requests(work func()) (cost [3]int64) {
	count := func() [3]int64 { return [3]int64{r.store.Stats.Load(), r.store.Gets.Load(), r.store.Lists.Load()} }
	before := count()
	work()
	time.Sleep(3 * latency)
	for i, n := range count() {
		cost[i] = n - before[i]
	}
	return cost
}

func milliseconds(work func()) int64 {
	began := time.Now()
	work()
	return time.Since(began).Milliseconds()
}

func outcome(err error) string {
	if errors.Is(err, fs.ErrNotExist) {
		return "missing"
	}
	return "error: " + err.Error()
}

// ls shows a directory as "name/", and a file as "name:size".
func (r *rig) ls(dir string) string {
	l, err := r.Tree.List(r.Context(), dir)
	if err != nil {
		return outcome(err)
	}
	var names []string
	for e := range l.All() {
		if e.IsDir() {
			names = append(names, e.Name+"/")
		} else {
			names = append(names, fmt.Sprint(e.Name, ":", e.Version.Size))
		}
	}
	return strings.Join(names, " ")
}

func (r *rig) stat(key string) string {
	switch e, _, err := r.Tree.Stat(r.Context(), key, catalog.StatOptions{}); {
	case err != nil:
		return outcome(err)
	case e.IsDir():
		return "directory"
	default:
		return fmt.Sprint(e.Version.Size)
	}
}

// cat opens a file as the mount does.
func (r *rig) cat(key string) string {
	h, err := r.Shard.Open(r.Context(), key, engine.OpenOptions{})
	if err != nil {
		return outcome(err)
	}
	defer h.Close()
	p := make([]byte, h.Size())
	if err = h.Validate(r.Context()); err == nil {
		_, err = h.ReadAt(p, 0)
	}
	if err != nil {
		return outcome(err)
	}
	return string(p)
}

func (r *rig) remove(key string) {
	version, err := r.Uploader.Look(r.Context(), r.Target(key))
	kit.Check(r, errors.Join(err, r.Uploader.Remove(r.Context(), r.Target(key), version)))
}

// walk lists dir and all below it, depth first, and calls each for the files.
func (r *rig) walk(dir string, each func(key string)) {
	l, err := r.Tree.List(r.Context(), dir)
	kit.Check(r, err)
	for e := range l.All() {
		if e.IsDir() {
			r.walk(strings.TrimPrefix(dir+"/"+e.Name, "/"), each)
		} else {
			each(e.Version.Key)
		}
	}
}

// keys returns n of them, each made of its number by format.
func keys(format string, n int) (all []string) {
	for i := range n {
		all = append(all, fmt.Sprintf(format, i))
	}
	return all
}
