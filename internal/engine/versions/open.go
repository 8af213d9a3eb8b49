package versions

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A Request is an open of one key.
type Request struct {
	Key string
	Freshness
	Counters *meter.Counters
	Intent   fetch.Intent
	// First is what the caller will read first. If the origin has to be asked, those bytes may come with its answer.
	First fetch.FirstRead
	// HasFallback says that the caller has an answer of its own, and takes [origin.ErrNoAnswer] in place of a long wait.
	HasFallback bool
}

// A resolution is the version that a request is to have.
type resolution struct {
	entry *tiers.Entry // with a handle for the caller
	// file, unless it is nil, has its own handle on entry, and the request's first bytes.
	file *fetch.File
	// asked is set if the origin has confirmed the version since the request began.
	asked bool
}

// Open opens the version that req may have. asked reports whether the origin has just confirmed it.
func (o *Origin) Open(ctx context.Context, req Request) (_ *fetch.File, asked bool, _ error) {
	res, err := o.resolve(ctx, &req)
	if err != nil {
		return nil, false, err
	}
	o.forgetRead(req.Key)
	if res.file != nil {
		res.entry.Close()
		return res.file, res.asked, nil
	}
	return o.source.NewFile(res.entry, req.Counters, req.Intent), res.asked, nil
}

// Version returns the one that [Origin.Open] would open, and when the origin last confirmed it.
func (o *Origin) Version(ctx context.Context, req Request) (remote.Object, time.Time, error) {
	req.First = fetch.FirstRead{}
	res, err := o.resolve(ctx, &req)
	if err != nil {
		return remote.Object{}, time.Time{}, err
	}
	defer res.entry.Close()
	return res.entry.Object(), res.entry.Status().Validated, nil
}

// Confirm asks the origin about e, and fails with [remote.ErrChanged] unless that is still its key's version.
func (o *Origin) Confirm(ctx context.Context, e *tiers.Entry, counters *meter.Counters, hasFallback bool) error {
	res, err := o.resolve(ctx, &Request{Key: e.Name().Key, Freshness: Current, Counters: counters, HasFallback: hasFallback})
	if errors.Is(err, fs.ErrNotExist) {
		return remote.ErrChanged
	} else if err != nil {
		return err
	}
	defer res.entry.Close()
	if res.entry != e {
		return remote.ErrChanged
	}
	return nil
}

// OpenKnown returns another handle on e, one of o's versions, however old that is.
func (o *Origin) OpenKnown(e *tiers.Entry, counters *meter.Counters, intent fetch.Intent) (*fetch.File, error) {
	if !e.Ref() {
		return nil, fs.ErrNotExist
	}
	return o.source.NewFile(e, counters, intent), nil
}

// OpenAhead opens key for a guess. It returns nil rather than replace or confirm a version
// that the table has, since a commit or a Remove takes that for the one that was read.
func (o *Origin) OpenAhead(ctx context.Context, key string, counters *meter.Counters) *fetch.File {
	known := o.r.opts.Table.Lookup(o.nameOf(key))
	if known == nil {
		h, _, _ := o.Open(ctx, Request{Key: key, Counters: counters, Intent: fetch.Random})
		return h
	}
	if !o.trustFor(key, known, Freshness{}).covers(known.Status()) {
		known.Close()
		return nil
	}
	return o.source.NewFile(known, counters, fetch.Random)
}

func (o *Origin) resolve(ctx context.Context, req *Request) (resolution, error) {
	if o.r.closed.Load() {
		return resolution{}, fs.ErrClosed
	}
	if known := o.r.opts.Table.Lookup(o.nameOf(req.Key)); known != nil {
		t, status := o.trustFor(req.Key, known, req.Freshness), known.Status()
		if t.covers(status) {
			if t.runsOut(status) {
				o.refresh(req.Key, req.Counters)
			}
			return resolution{entry: known}, nil
		}
		known.Close()
	}
	res, w, err := o.recallOrAsk(ctx, req)
	if w.lookup == nil {
		return res, err
	}
	return o.await(ctx, req, w)
}

// recallOrAsk answers req from what is known. If that will not do, it returns a look-up to wait for.
func (o *Origin) recallOrAsk(ctx context.Context, req *Request) (resolution, waiter, error) {
	r, name := o.r, o.nameOf(req.Key)
	r.mu.Lock()
	defer r.unlock()
	current := r.currentLocked(name)
	t := o.trustFor(req.Key, current, req.Freshness)
	e, missing := o.recallLocked(req, current, t)
	if e != nil || missing {
		res, err := o.answerLocked(req, e)
		return res, waiter{}, err
	}
	if err := context.Cause(ctx); err != nil {
		return resolution{}, waiter{}, err
	} else if r.closed.Load() {
		return resolution{}, waiter{}, fs.ErrClosed
	}
	e, missing = o.staleLocked(req)
	canFallBack := req.HasFallback || e != nil || missing
	if canFallBack && len(r.mu.active) >= origin.MaxWhileDown && o.Down() {
		res, err := o.fallBackLocked(req)
		return res, waiter{}, err
	}
	w := o.joinLocked(req, t, current != nil)
	w.canFallBack = canFallBack
	return resolution{}, w, nil
}

// answerLocked returns e with a new handle, or "not found" if e is nil.
func (o *Origin) answerLocked(req *Request, e *tiers.Entry) (resolution, error) {
	if e == nil {
		absent, _ := o.r.mu.missing.Peek(o.nameOf(req.Key))
		return resolution{}, cmp.Or(absent.err, fs.ErrNotExist)
	}
	e.Ref()
	return resolution{entry: e}, nil
}

// recallLocked returns the version that t allows without a request, or whether t allows "not found".
func (o *Origin) recallLocked(req *Request, current *tiers.Entry, t trust) (_ *tiers.Entry, missing bool) {
	if current != nil && t.covers(current.Status()) {
		return current, false
	}
	r, name := o.r, o.nameOf(req.Key)
	if max(t.version, t.missing) <= Current.MaxAge {
		return nil, false
	}
	listed, ok := r.opts.Listings.Listed(name)
	if ok && listed.State == Present {
		if !t.insisted && Trusted(t.version, listed.Stamp.Time) && o.vouchesLocked(listed.Version, current) {
			return o.applyLocked(req.Key, listed, req.Counters), false
		}
		return nil, false
	}
	absent, ok := r.mu.missing.Peek(name)
	return nil, ok && Trusted(t.missing, absent.when)
}

// staleLocked returns the version that req may have in an outage, or whether it may have "not found".
func (o *Origin) staleLocked(req *Request) (_ *tiers.Entry, missing bool) {
	r, name := o.r, o.nameOf(req.Key)
	current := r.currentLocked(name)
	limit := o.trustFor(req.Key, current, req.Freshness).stale
	if limit <= Current.MaxAge {
		return nil, false
	}
	listed, isListed := r.opts.Listings.Listed(name)
	if current != nil {
		status := current.Status()
		confirmed := Trusted(limit, status.Validated) ||
			(isListed && listed.State == Present && confirms(listed.Version, current) && Trusted(limit, listed.Stamp.Time))
		if status.Outdated || !confirmed {
			return nil, false
		}
		return current, false
	}
	if isListed && listed.State == Present {
		return nil, false
	}
	absent, wasMissing := r.mu.missing.Peek(name)
	return nil, (wasMissing && Trusted(limit, absent.when)) || (isListed && Trusted(limit, listed.Stamp.Time) && !r.unsettledLocked(name))
}

// fallBackLocked answers req in an outage, or returns [origin.ErrNoAnswer].
func (o *Origin) fallBackLocked(req *Request) (resolution, error) {
	e, missing := o.staleLocked(req)
	if e == nil && !missing {
		return resolution{}, origin.ErrNoAnswer
	}
	req.Counters.StaleAnswers.Add(1)
	return o.answerLocked(req, e)
}

// await returns the answer to w's look-up. A request that can fall back on an older one does not sit out an outage.
func (o *Origin) await(ctx context.Context, req *Request, w waiter) (resolution, error) {
	defer w.leave()
	if w.canFallBack {
		err := o.Await(ctx, w.question, w.done)
		if errors.Is(err, origin.ErrNoAnswer) || (err == nil && w.err != nil && !Definite(w.err)) {
			o.r.mu.Lock()
			res, err := o.fallBackLocked(req) // the older answer may have lapsed meanwhile
			o.r.unlock()
			if req.HasFallback || !errors.Is(err, origin.ErrNoAnswer) {
				return res, err
			}
		}
	}
	select {
	case <-w.done:
	case <-ctx.Done():
		o.giveUp(w.lookup)
		return resolution{}, context.Cause(ctx)
	}
	if w.confirms && (w.err == nil || errors.Is(w.err, fs.ErrNotExist)) {
		o.noteConfirmation(req, time.Since(w.joined), w.changed)
	}
	if w.err != nil {
		return resolution{}, w.err
	}
	res := resolution{entry: w.entry, asked: !w.late}
	res.entry.Ref()
	if w.first {
		res.file, w.file = w.file, nil
	}
	return res, nil
}

// Definite reports whether err settles a question, even one to which the cache has an older answer.
func Definite(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrClosed)
}
