package fetch

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	maxMissing = 16384
	// recheckAfter spaces the look-ups of a file whose origin does not answer.
	recheckAfter = 5 * time.Second
)

// An opener is who wants to know a file's version, and for what.
type opener struct {
	counters *meter.Counters
	intent   Intent
	first    FirstRead
	// file is set, to a handle for it to take, if its look-up has begun a download.
	file *File
}

// A lookup is one question about a key, shared by all who open it meanwhile.
type lookup struct {
	Question
	// Those of the open that began it.
	opener   opener
	trust    trust
	done     chan struct{}
	outdated atomic.Bool
	// overtaken is set once it has been repeated because of a listing. Origin.changing guards it.
	overtaken bool
	// late is set, under both Origin.changing and Fetcher.mu, once one that began after it has been
	// answered. Its own answer then serves those who wait for it, and nobody else trusts it.
	late bool
	// Set before done is closed.
	entry *tiers.Entry // with a handle, which the last user closes
	err   error
	users atomic.Int32
}

func (l *lookup) leave() {
	if l.users.Add(-1) > 0 {
		return
	}
	if l.opener.file != nil {
		_ = l.opener.file.Close()
	}
	if l.entry != nil {
		l.entry.Close()
	}
}

// resolve returns the current version of key, with a handle on it. It asks the
// origin only if that was last done longer ago than revalidate, and keeps to
// the version that it knows if the origin cannot answer.
func (o *Origin) resolve(ctx context.Context, key string, who *opener, hasFallback bool) (*tiers.Entry, error) {
	known := o.f.table.Lookup(o.nameOf(key))
	trust := o.trustIn(ctx, key, known)
	if known != nil && trust.covers(known) {
		return known, nil
	}
	var err error
	e := o.fromListing(key, trust, who.counters)
	if e == nil {
		e, err = o.lookUp(ctx, key, who, trust, (known != nil || hasFallback) && !trust.strict)
	}
	if known == nil {
		return e, err
	}
	if errors.Is(err, ErrNoAnswer) {
		return known, nil
	}
	known.Close()
	return e, err
}

// Version returns the one that [Origin.Open] would open. A caller that has a
// fallback of its own gets [ErrNoAnswer] in place of a long wait.
func (o *Origin) Version(ctx context.Context, key string, counters *meter.Counters, hasFallback bool) (remote.Object, error) {
	e, err := o.resolve(ctx, key, &opener{counters: counters}, hasFallback)
	if err != nil {
		return remote.Object{}, err
	}
	defer e.Close()
	return e.Object(), nil
}

// lookUp asks the origin about key. If the caller has a fallback, it does not
// sit out retries, but returns ErrNoAnswer.
func (o *Origin) lookUp(ctx context.Context, key string, who *opener, trust trust, fallback bool) (*tiers.Entry, error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	l, mine, err := o.joinLookup(key, *who, trust, fallback && o.Down())
	if err != nil {
		return nil, err
	}
	defer l.leave()
	if fallback {
		if err := o.Await(ctx, l.Question, l.done); err != nil {
			return nil, err
		}
	}
	select {
	case <-l.done:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	switch {
	case l.err == nil:
		if l.entry.Reopen(); mine {
			who.file, l.opener.file = l.opener.file, nil
		}
		return l.entry, nil
	case fallback && !Definite(l.err):
		return nil, ErrNoAnswer
	}
	return nil, l.err
}

// Definite reports whether err settles a question, even one to which the cache has an older answer.
func Definite(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrClosed)
}

func (o *Origin) joinLookup(key string, who opener, trust trust, inVain bool) (l *lookup, mine bool, err error) {
	f := o.f
	_, listed := f.names.Listed(o.nameOf(key))
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.closed {
		return nil, false, fs.ErrClosed
	}
	if when, ok := o.missing.Peek(key); ok && !listed && Within(trust.missingFor(o.Config()), when) {
		return nil, false, fs.ErrNotExist
	}
	if inVain && len(o.lookups) >= MaxWhileDown {
		return nil, false, ErrNoAnswer
	}
	// Where every open is to ask the origin, a look-up under way is already too old.
	under := o.lookups[key]
	if i := slices.IndexFunc(under, func(l *lookup) bool { return !l.late }); i >= 0 && trust.period != policies.Immediately {
		l = under[i]
	} else {
		l, mine = &lookup{Question: NewQuestion(), opener: who, trust: trust, done: make(chan struct{})}, true
		l.users.Store(1)
		o.lookups[key] = append(under, l)
		who.counters.Lookups.Add(1)
		f.requests.Go(func() { o.runLookup(l, key, who.counters) })
	}
	l.users.Add(1)
	return l, mine, nil
}

func (o *Origin) runLookup(l *lookup, key string, counters *meter.Counters) {
	defer l.leave()
	for settled := false; !settled; {
		known := o.f.table.Lookup(o.nameOf(key))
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

// tryLookup reports false if the file was written, removed or listed through this cache
// meanwhile, so that the origin's answer may be out of date.
func (o *Origin) tryLookup(l *lookup, known *tiers.Entry, key string, counters *meter.Counters) bool {
	f := o.f
	var obj remote.Object
	var op *opening
	defer func() { op.close() }()
	fresh := known != nil && l.trust.covers(known) // another look-up ended just before this one began
	if l.err = nil; !fresh {
		obj, op, l.err = o.ask(l, key, known)
	}

	o.changing.Lock()
	current := f.table.Lookup(o.nameOf(key)) // known, unless another look-up has ended meanwhile
	if current != nil {
		defer current.Close() // last, since freeing a large file must hold up no look-up
	}
	defer o.changing.Unlock()
	if l.outdated.Swap(false) || (!fresh && o.overtakes(l, key, obj)) {
		return false
	}
	switch {
	case fresh:
		known.Reopen()
		l.entry = known
	case l.err == nil:
		l.entry = f.table.Install(o.name, obj, counters.Account())
		if !l.late {
			l.entry.Amend(obj)
		}
		if op != nil { // before an open can trust the entry, and fetch the same blocks
			l.entry.Reopen()
			l.opener.file = o.NewFile(l.entry, counters, l.opener.intent)
			l.opener.file.adopt(op)
			op = nil
		}
		if !l.late {
			l.entry.Mark(func(m *tiers.Marks) { m.Validated, m.Doubted, m.Bare = l.Began, false, false })
			f.names.Found(o.name, obj)
		}
	case l.late:
	case errors.Is(l.err, fs.ErrNotExist):
		if f.names.Gone(o.nameOf(key), known != nil || current != nil); current != nil {
			current.Retire()
		}
	case known == nil:
	case !Definite(l.err):
		if revalidate := time.Duration(l.trust.period); !l.trust.strict && revalidate > recheckAfter && known.Status().Validated.Unix() != 0 {
			known.Mark(func(m *tiers.Marks) { m.Validated = time.Now().Add(recheckAfter - revalidate) })
		}
	}
	o.endLookup(l, key, !fresh && !l.late && (l.err == nil || errors.Is(l.err, fs.ErrNotExist)))
	return true
}

// endLookup takes l off the list. newest says that its outcome is the origin's latest word. The caller holds o.changing.
func (o *Origin) endLookup(l *lookup, key string, newest bool) {
	o.f.mu.Lock()
	defer o.f.mu.Unlock()
	under := o.lookups[key]
	i := slices.Index(under, l)
	if newest {
		for _, earlier := range under[:i] {
			earlier.late = true
		}
		if l.err != nil {
			o.missing.Add(key, time.Now())
		}
	}
	if o.lookups[key] = slices.Delete(under, i, i+1); len(under) == 1 {
		delete(o.lookups, key)
	}
}

// overtakes reports whether a newer listing differs from l's answer. It does so once: the two may never agree.
func (o *Origin) overtakes(l *lookup, key string, answer remote.Object) bool {
	version := &answer
	if l.err != nil {
		version = nil
	}
	if l.overtaken || (l.err != nil && !errors.Is(l.err, fs.ErrNotExist)) {
		return false
	}
	l.overtaken = o.f.names.Contradicts(o.nameOf(key), version, l.Began)
	return l.overtaken
}

// ask puts l's question. The first attempt may be a GET, whose body it returns too.
func (o *Origin) ask(l *lookup, key string, known *tiers.Entry) (obj remote.Object, op *opening, err error) {
	life, counters := o.f.ctx, l.opener.counters
	if l.trust.insisted {
		life = remote.WithNoCache(life)
	}
	want, get := o.wantFor(l.opener.first, key, known)
	err = retry.Do(life, o.Config(), counters, func(ctx context.Context) error {
		defer func() { get = false; o.attempted(l.Question, err) }()
		if store := o.settings.Load().opener; store != nil && get && o.gate.tryEnter() {
			obj, op, err = o.open(life, store, key, want, known != nil, counters)
			if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, remote.ErrUnreachable) || remote.RefusalIn(err).RetryAfter > 0 {
				return err
			} else if !retry.Final(err) && !errors.Is(err, remote.ErrBadRange) && !errors.Is(err, errSlow) {
				counters.Errors.Add(1)
			}
			counters.Requests.Add(1)
		}
		obj, err = o.Store().Stat(ctx, key)
		return err
	})
	obj, err = described(key, obj, err)
	return obj, op, err
}
