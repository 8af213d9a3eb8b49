package versions_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/enginetest"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/versions"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const (
	latency = 20 * time.Millisecond
	minute  = policies.Duration(time.Minute)
	hour    = policies.Duration(time.Hour)
)

// A rig is an engine on a fake clock, whose origin has "old" as f and answers after latency.
type rig struct {
	*testing.T
	*enginetest.Engine
	store *kit.Objects
}

func run(t *testing.T, cfg policies.Origin, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, store: new(kit.Objects)}
		r.store.Set("f", "old")
		r.answer(latency, nil)
		r.Engine = enginetest.Open(t, t.TempDir(), r.store)
		r.Configure(cfg)
		test(r)
	})
}

// answer has the origin take that long, and then fail with err unless that is nil.
func (r *rig) answer(after time.Duration, err error) {
	r.store.OnReply(func(ctx context.Context, _, _ string) error { return errors.Join(retry.Sleep(ctx, after), err) })
}

// cat returns a file's content, or "missing", "denied" or "error".
func (r *rig) cat(key string) string { return r.catAs(key, versions.Freshness{}) }

func (r *rig) catAs(key string, fresh versions.Freshness) string {
	f, err := r.Shard.Open(r.Context(), key, engine.OpenOptions{Freshness: fresh})
	var data []byte
	if err == nil {
		data, err = io.ReadAll(f)
		_ = f.Close()
	}
	synctest.Wait()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "missing"
	case errors.Is(err, fs.ErrPermission):
		return "denied"
	case err != nil:
		return "error"
	}
	return string(data)
}

func (r *rig) want(what string, got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) lookups(work func()) int64 {
	before := r.store.Stats.Load()
	work()
	return r.store.Stats.Load() - before
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}

// late starts ask, holds back the origin's answer to its first op while meanwhile runs, and waits for ask.
func (r *rig) late(op string, ask, meanwhile func()) {
	var taken atomic.Bool
	held, release, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	r.store.OnReply(func(_ context.Context, asked, _ string) error {
		if asked == op && !taken.Swap(true) {
			close(held)
			<-release
		}
		return nil
	})
	go func() {
		defer close(done)
		ask()
	}()
	<-held
	meanwhile()
	close(release)
	<-done
}
