package fetch

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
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

// A lookup is one Stat, shared by all who open its key meanwhile.
type lookup struct {
	trust trust // of the open that began it
	began time.Time
	done  chan struct{}
	// shaky is closed when the first attempt has failed.
	shaky    chan struct{}
	shaken   bool
	outdated atomic.Bool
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
func (o *Origin) resolve(ctx context.Context, key string, counters *meter.Counters) (*tiers.Entry, error) {
	known := o.f.table.Lookup(tiers.Name{Origin: o.name, Key: key})
	trust := o.trustIn(ctx, key, known)
	if known != nil && trust.covers(known) {
		return known, nil
	}
	e, err := o.lookUp(ctx, key, counters, trust, known != nil && !trust.strict)
	if known == nil {
		return e, err
	}
	if errors.Is(err, errNoAnswer) {
		return known, nil
	}
	known.Close()
	return e, err
}

var errNoAnswer = errors.New("origin did not answer")

// lookUp asks the origin about key. If the caller has a fallback, it does not
// sit out retries, but returns errNoAnswer.
func (o *Origin) lookUp(ctx context.Context, key string, counters *meter.Counters, trust trust, fallback bool) (*tiers.Entry, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	l, err := o.joinLookup(key, counters, trust)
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

func (o *Origin) joinLookup(key string, counters *meter.Counters, trust trust) (*lookup, error) {
	f := o.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.closed {
		return nil, fs.ErrClosed
	}
	if when, ok := o.missing.Peek(key); ok && time.Since(when) < min(missingFor, time.Duration(trust.period)-1) {
		return nil, fs.ErrNotExist
	}
	var l *lookup
	// Where every open is to ask the origin, a look-up under way is already too old.
	if under := o.lookups[key]; under != nil && trust.period != policies.Immediately {
		l = under[0]
	} else {
		l = &lookup{trust: trust, began: time.Now(), done: make(chan struct{}), shaky: make(chan struct{})}
		l.users.Store(1)
		o.lookups[key] = append(under, l)
		counters.Lookups.Add(1)
		f.requests.Go(func() { o.runLookup(l, key, counters) })
	}
	l.users.Add(1)
	return l, nil
}

func (o *Origin) runLookup(l *lookup, key string, counters *meter.Counters) {
	defer l.leave()
	for settled := false; !settled; {
		known := o.f.table.Lookup(tiers.Name{Origin: o.name, Key: key})
		if settled = o.tryLookup(l, known, key, counters); settled {
			counters.Lookups.Add(-1)
			close(l.done)
		}
		if settled && known != nil && l.entry == known && o.directs(known, "no-store") {
			known.Discard(tiers.CauseStale)
		}
		if known != nil {
			known.Close() // if it has been replaced, this may take a while
		}
	}
}

// tryLookup reports false if the file was written or removed through this cache
// meanwhile, so that the origin's answer may be out of date.
func (o *Origin) tryLookup(l *lookup, known *tiers.Entry, key string, counters *meter.Counters) bool {
	f := o.f
	var obj remote.Object
	fresh := known != nil && l.trust.covers(known) // another look-up ended just before this one began
	if l.err = nil; !fresh {
		obj, l.err = o.stat(l, key, counters)
	}

	o.changing.Lock()
	defer o.changing.Unlock()
	if l.outdated.Swap(false) {
		return false
	}
	switch {
	case fresh:
		known.Reopen()
		l.entry = known
	case l.err == nil:
		l.entry = f.table.Install(o.name, obj, counters.Account())
		l.entry.Amend(obj)
		l.entry.Mark(func(m *tiers.Marks) { m.Validated = l.began })
	case known == nil:
	case errors.Is(l.err, fs.ErrNotExist):
		known.Retire()
	case !definite(l.err):
		if revalidate := time.Duration(l.trust.period); !l.trust.strict && revalidate > recheckAfter && known.Status().Validated.Unix() != 0 {
			known.Mark(func(m *tiers.Marks) { m.Validated = time.Now().Add(recheckAfter - revalidate) })
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if o.lookups[key] = slices.DeleteFunc(o.lookups[key], func(other *lookup) bool { return other == l }); len(o.lookups[key]) == 0 {
		delete(o.lookups, key)
	}
	if errors.Is(l.err, fs.ErrNotExist) {
		o.missing.Add(key, time.Now())
	}
	return true
}

// Learn makes obj the current version of its file, on better authority than a
// look-up under way, and returns its entry with a handle on it.
func (o *Origin) Learn(obj remote.Object, counters *meter.Counters) *tiers.Entry {
	if old := o.f.table.Lookup(tiers.Name{Origin: o.name, Key: obj.Key}); old != nil {
		defer old.Close() // last, since freeing a large file must hold up no look-up
	}
	defer o.change(obj.Key)()
	e := o.f.table.Install(o.name, obj, counters.Account())
	e.Mark(func(m *tiers.Marks) { m.Validated = time.Now() })
	return e
}

// Forget drops what is known of key, and what look-ups under way may bring.
func (o *Origin) Forget(key string) {
	done := o.change(key)
	e := o.f.table.Lookup(tiers.Name{Origin: o.name, Key: key})
	if e != nil {
		e.Retire()
		defer e.Close() // after done, since freeing a large file must hold up no look-up
	}
	done()
}

func (o *Origin) change(key string) (done func()) {
	o.changing.Lock()
	o.f.mu.Lock()
	defer o.f.mu.Unlock()
	o.missing.Remove(key)
	for _, l := range o.lookups[key] {
		l.outdated.Store(true)
	}
	return o.changing.Unlock
}

func (o *Origin) stat(l *lookup, key string, counters *meter.Counters) (obj remote.Object, err error) {
	ctx := o.f.ctx
	if l.trust.insisted {
		ctx = httpx.WithNoCache(ctx)
	}
	err = retry.Do(ctx, o.Config(), counters, func(ctx context.Context) error {
		obj, err = o.Store().Stat(ctx, key)
		if err != nil && !retry.Final(err) && !l.shaken {
			l.shaken = true
			close(l.shaky)
		}
		return err
	})
	return described(key, obj, err)
}
