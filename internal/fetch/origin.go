package fetch

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/retry"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/stats"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// missingFor is how long a name is known not to exist: enough for a herd
	// of opens, too short for anyone to wait on a new file.
	missingFor = time.Second
	maxMissing = 4096
	// staleAfter is how long an open waits for the origin when it has a version to fall back on.
	staleAfter = time.Second
	// recheckAfter spaces the look-ups of a file whose origin does not answer.
	recheckAfter = 5 * time.Second
)

// An Origin is a store, with what the miss path knows of it.
type Origin struct {
	f        *Fetcher
	name     string
	settings atomic.Pointer[settings]
	gate     admission.Gate
	hedger   hedger
	// noDigest keeps the warning about files without an MD5 to one.
	noDigest sync.Once

	// Guarded by Fetcher.mu.
	lookups map[string]*lookup
	missing *simplelru.LRU[string, time.Time] // when each key was not found
}

// NewOrigin returns the origin called name.
func (f *Fetcher) NewOrigin(name string, store remote.Store, cfg policies.Origin) *Origin {
	o := &Origin{f: f, name: name, lookups: map[string]*lookup{}}
	o.missing, _ = simplelru.NewLRU[string, time.Time](maxMissing, nil)
	o.Configure(store, cfg)
	return o
}

type settings struct {
	store remote.Store
	policies.Origin
}

// Store returns the origin's store.
func (o *Origin) Store() remote.Store { return o.settings.Load().store }

// Configure applies store and cfg, which has its defaults filled in, to later requests.
func (o *Origin) Configure(store remote.Store, cfg policies.Origin) {
	o.settings.Store(&settings{store, cfg})
	o.gate.SetSlots(cfg.Connections)
}

// Config returns the origin's settings, which must not be changed.
func (o *Origin) Config() *policies.Origin { return &o.settings.Load().Origin }

// A lookup is one Stat, shared by all who open its key meanwhile.
type lookup struct {
	began time.Time
	done  chan struct{}
	// shaky is closed when the first attempt has failed.
	shaky chan struct{}
	// Set before done is closed.
	entry *tiers.Entry // with a handle, which the last user closes
	err   error
	users atomic.Int32
}

func (l *lookup) leave() {
	if l.users.Add(-1) == 0 && l.entry != nil {
		l.entry.Close()
	}
}

// resolve returns the current version of key, with a handle on it. It asks the
// origin only if that was last done longer ago than revalidate, and keeps to
// the version that it knows if the origin cannot answer.
func (o *Origin) resolve(ctx context.Context, key string, counters *stats.Counters) (*tiers.Entry, error) {
	known := o.f.table.Open(tiers.Name{Origin: o.name, Key: key})
	if known != nil && o.fresh(known) {
		return known, nil
	}
	e, err := o.lookUp(ctx, key, counters, known != nil)
	if known == nil {
		return e, err
	}
	if errors.Is(err, errNoAnswer) {
		return known, nil
	}
	known.Close()
	return e, err
}

func (o *Origin) fresh(e *tiers.Entry) bool {
	revalidate := o.Config().Revalidate
	age := time.Since(e.Validated())
	return revalidate == policies.Never || (revalidate != policies.Immediately && age >= 0 && age < time.Duration(revalidate))
}

var errNoAnswer = errors.New("origin did not answer")

// lookUp asks the origin about key. If the caller has a fallback, it does not
// sit out retries, but returns errNoAnswer.
func (o *Origin) lookUp(ctx context.Context, key string, counters *stats.Counters, fallback bool) (*tiers.Entry, error) {
	l, err := o.joinLookup(key, counters)
	if err != nil {
		return nil, err
	}
	defer l.leave()
	var shaky <-chan struct{}
	var late <-chan time.Time
	if fallback {
		shaky, late = l.shaky, time.After(staleAfter-time.Since(l.began))
	}
	select {
	case <-l.done:
	case <-shaky:
		return nil, errNoAnswer
	case <-late:
		return nil, errNoAnswer
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	switch {
	case l.err == nil:
		l.entry.Reopen()
		return l.entry, nil
	case fallback && !definite(l.err):
		return nil, errNoAnswer
	}
	return nil, l.err
}

// definite reports whether err settles an open, even of a file that is cached.
func definite(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrClosed)
}

func (o *Origin) joinLookup(key string, counters *stats.Counters) (*lookup, error) {
	f := o.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.closed {
		return nil, fs.ErrClosed
	}
	if when, ok := o.missing.Peek(key); ok && time.Since(when) < min(missingFor, time.Duration(o.Config().Revalidate)-1) {
		return nil, fs.ErrNotExist
	}
	l := o.lookups[key]
	if l == nil || o.Config().Revalidate == policies.Immediately { // one under way may bring an old answer
		l = &lookup{began: time.Now(), done: make(chan struct{}), shaky: make(chan struct{})}
		l.users.Store(1)
		o.lookups[key] = l
		f.requests.Go(func() { o.runLookup(l, key, counters) })
	}
	l.users.Add(1)
	return l, nil
}

func (o *Origin) runLookup(l *lookup, key string, counters *stats.Counters) {
	f, name := o.f, tiers.Name{Origin: o.name, Key: key}
	known := f.table.Open(name)
	if known != nil {
		defer known.Close()
	}
	defer l.leave()
	defer close(l.done)

	var obj remote.Object
	if known != nil && o.fresh(known) { // another look-up ended just before this one began
		known.Reopen()
		l.entry = known
	} else {
		obj, l.err = o.stat(l, key, counters)
	}
	switch {
	case l.entry != nil:
	case l.err == nil:
		l.entry = f.table.Install(o.name, obj, counters)
		l.entry.SetValidated(l.began)
	case known == nil:
	case errors.Is(l.err, fs.ErrNotExist):
		known.Retire()
	case !definite(l.err):
		if revalidate := time.Duration(o.Config().Revalidate); revalidate > recheckAfter {
			known.SetValidated(time.Now().Add(recheckAfter - revalidate))
		}
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if o.lookups[key] == l {
		delete(o.lookups, key)
	}
	if errors.Is(l.err, fs.ErrNotExist) {
		o.missing.Add(key, time.Now())
	}
}

func (o *Origin) stat(l *lookup, key string, counters *stats.Counters) (obj remote.Object, err error) {
	shaken := false
	err = retry.Do(o.f.ctx, o.Config(), counters, func(ctx context.Context) error {
		obj, err = o.Store().Stat(ctx, key)
		if err != nil && !retry.Final(err) && !shaken {
			shaken = true
			close(l.shaky)
		}
		return err
	})
	obj.Key = key
	if err == nil && (obj.Size < 0 || obj.Size > 1<<60) {
		err = errors.New("origin gave an impossible size")
	}
	return obj, err
}

// List calls each with every page of the listing of dir, until it returns false.
func (o *Origin) List(ctx context.Context, dir string, counters *stats.Counters, each func(remote.Page) bool) error {
	ctx, done := o.f.bound(ctx)
	defer done()
	for token := ""; ; {
		var page remote.Page
		err := retry.Do(ctx, o.Config(), counters, func(ctx context.Context) (err error) {
			page, err = o.Store().List(ctx, dir, token)
			return err
		})
		if err != nil || !each(page) || page.Next == "" {
			return err
		}
		if page.Next == token {
			return errors.New("origin's listing does not advance")
		}
		token = page.Next
	}
}
