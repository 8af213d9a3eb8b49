package versions

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A look-up that is made while n others of its key are under way gathers opens for firstGather << 2(n-1),
// or until one of those ends. So a herd costs a few requests, and a lone open waits for nobody.
const firstGather = time.Millisecond

// A lookup is one question to the origin about a key.
type lookup struct {
	// request is that of the open that made it.
	request  Request
	question origin.Question
	// release cuts its gathering short, and done is closed once it is answered.
	release, done chan struct{}
	// abandon ends it early.
	abandon context.CancelFunc
	// users counts the waiters and its own goroutine. The last closes entry and file.
	users atomic.Int32
	// bringsBytes is set if it has been sent as a GET.
	bringsBytes atomic.Bool

	// Guarded by Registry.mu.
	sent    Stamp // zero while it gathers
	noCache bool
	// awaited is unset while it only refreshes a version in the background.
	awaited bool
	// wanted counts those who have joined it and have not given up. At 0 it is abandoned.
	wanted int

	// Set before done is closed.
	entry   *tiers.Entry
	file    *fetch.File // for the first waiter to take; may be nil
	changed bool        // the table had another version
	err     error
}

// A waiter is an open's share in a look-up.
type waiter struct {
	*lookup
	joined time.Time
	// first is set if the open made it, and confirms if the table had a version then.
	first, confirms bool
	canFallBack     bool
	// late is set if it had been sent already, so that its answer may be older than the open.
	late bool
}

func (l *lookup) leave() {
	if l.users.Add(-1) > 0 {
		return
	}
	if l.file != nil {
		_ = l.file.Close()
	}
	if l.entry != nil {
		l.entry.Close()
	}
}

// joinLocked returns a look-up whose answer is good enough for req: one that has yet
// to be sent, or one that was sent within t and since anything else was learnt.
func (o *Origin) joinLocked(req *Request, t trust, isKnown bool) waiter {
	a := o.r.activityLocked(o.nameOf(req.Key))
	period := t.version
	if !isKnown {
		period = min(period, t.missing)
	}
	i := slices.IndexFunc(a.lookups, func(l *lookup) bool {
		recent := l.sent.After(a.latest) && l.sent.After(a.listed.Stamp) && Trusted(period, l.sent.Time)
		return l.wanted > 0 && (l.sent == Stamp{} || (recent && (l.noCache || !t.insisted)))
	})
	w := waiter{joined: time.Now(), first: i < 0, confirms: isKnown}
	if w.first {
		w.lookup = o.startLocked(a, *req)
	} else {
		w.lookup = a.lookups[i]
		w.wanted++
		w.late = w.sent != Stamp{}
	}
	w.awaited, w.noCache = true, w.noCache || t.insisted
	w.users.Add(1)
	return w
}

// giveUp takes in that a waiter's caller has gone.
func (o *Origin) giveUp(l *lookup) {
	o.r.mu.Lock()
	defer o.r.unlock()
	l.wanted--
	if l.wanted == 0 {
		l.abandon()
	}
}

// refresh confirms key's version in the background, unless that is being done.
func (o *Origin) refresh(key string, counters *meter.Counters) {
	r, name := o.r, o.nameOf(key)
	r.mu.Lock()
	defer r.unlock()
	if r.mu.active[name] == nil && !r.closed.Load() && !o.Down() {
		o.startLocked(r.activityLocked(name), Request{Key: key, Counters: counters})
	}
}

func (o *Origin) startLocked(a *activity, req Request) *lookup {
	l := &lookup{request: req, question: origin.NewQuestion(), release: make(chan struct{}, 1), done: make(chan struct{})}
	ctx, abandon := context.WithCancel(context.Background())
	l.request.Names, l.abandon, l.wanted = nil, abandon, 1
	l.users.Store(1)
	others := len(a.lookups)
	var oldest *lookup
	if others > 0 {
		oldest = a.lookups[0]
	}
	a.lookups = append(a.lookups, l)
	req.Counters.Lookups.Add(1)
	o.r.lookups.Go(func() {
		defer l.leave()
		defer abandon()
		if others > 0 {
			l.request.First = fetch.FirstRead{} // another may be bringing the same bytes
			waitAtMost(firstGather<<min(2*(others-1), 10), l.release)
		}
		o.run(ctx, l, oldest)
	})
	return l
}

func waitAtMost(limit time.Duration, event <-chan struct{}) {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-event:
	}
}

// run asks the origin, and wakes l's waiters. oldest is the first look-up that was under way when l was made, or nil.
func (o *Origin) run(ctx context.Context, l, oldest *lookup) {
	r, req := o.r, &l.request
	known := r.opts.Table.Lookup(o.nameOf(req.Key))
	if known != nil {
		defer known.Close() // last, since freeing a large file must hold up no waiter
	}
	question := origin.Lookup{Question: l.question, Key: req.Key, Want: o.source.Want(req.First, req.Key, known), Counters: req.Counters}
	question.Confirms = known != nil
	l.bringsBytes.Store(question.Want.Length > 0)
	r.mu.Lock()
	l.sent, question.NoCache = o.Now(), l.noCache
	r.unlock()

	reply, err := o.LookUp(ctx, question)
	l.err = err
	var version remote.Object
	if err == nil {
		version = reply.Version
	}
	o.finish(l, version)
	l.changed = l.entry != known
	if reply.HasBytes() && l.entry != nil {
		l.entry.Ref()
		l.file = o.source.NewFile(l.entry, req.Counters, req.Intent)
		l.file.Adopt(reply, question.Want)
	} else {
		reply.Close()
	}
	if oldest != nil && oldest.bringsBytes.Load() && err == nil {
		// The waiters would download the same bytes again, which takes as long.
		waitAtMost(time.Since(l.sent.Time), oldest.done)
	}
	req.Counters.Lookups.Add(-1)
	close(l.done)
	if known != nil && !l.changed && !(downloads{o}).MayStore(known) {
		known.Discard(tiers.CauseStale)
	}
}

// finish takes l off its key's list, and applies its answer: version, or l.err.
func (o *Origin) finish(l *lookup, version remote.Object) {
	r, name := o.r, o.nameOf(l.request.Key)
	r.mu.Lock()
	defer r.unlock()
	a := r.mu.active[name]
	defer r.dropIfIdleLocked(name)
	a.lookups = slices.DeleteFunc(a.lookups, func(other *lookup) bool { return other == l })
	for _, other := range a.lookups {
		select {
		case other.release <- struct{}{}:
		default:
		}
	}

	f := Fact{State: Present, Version: version, Source: FromLookup, Stamp: l.sent}
	switch {
	case errors.Is(l.err, fs.ErrNotExist):
		f.State = Absent
		if refusal := remote.RefusalIn(l.err); refusal.Header != (remote.Header{}) { // other errors are not worth their memory
			f.Cause = &refusal
		}
	case errors.Is(l.err, fs.ErrPermission):
		f.State = Unconfirmed
	case l.err != nil:
		return
	}
	current := r.currentLocked(name)
	isCurrent := f.State == Present && current != nil && version.Versioned() && isVersion(current, version)
	if !l.awaited && !isCurrent {
		// Nobody has read another version, and a commit or a Remove goes by the one that was read.
		f.State = Unconfirmed
	}
	switch {
	case !a.overtakes(f):
		l.entry = o.applyLocked(name.Key, f, l.request.Counters)
	case isCurrent:
		l.entry = current
	case f.State == Present: // it was true at some time while its waiters waited, so it serves them and nobody else
		l.entry = r.borrowLocked(r.opts.Table.InstallRetired(name.Origin, version, l.request.Counters.Account()))
		l.entry.Mark(func(m *tiers.Marks) { m.Validated = l.sent.Time })
	}
	if l.entry != nil {
		l.entry.Ref()
	}
}
