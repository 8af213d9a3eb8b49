package origin

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// A Lookup asks which version a key has.
type Lookup struct {
	Question
	Key string
	// Want, unless its length is 0, is the bytes to ask for in the same request.
	Want remote.Want
	// NoCache asks the caches on the way to the origin to revalidate.
	NoCache bool
	// Confirms is set if the cache has a version of Key.
	Confirms bool
	Counters *meter.Counters
}

// LookUp retries l until it is answered or the origin is given up on. The reply
// outlasts ctx. The caller closes it, and it may have no bytes.
func (o *Origin) LookUp(ctx context.Context, l Lookup) (reply *Reply, err error) {
	life := o.pool.ctx
	if l.NoCache {
		life = remote.WithNoCache(life)
	}
	err = o.Do(ctx, l.Counters, func(attempt context.Context) (err error) {
		sent := time.Now()
		reply, err = o.lookUpOnce(attempt, life, l)
		// If callers always give up before the timeout, this is all that shows of a silent origin.
		if waited := time.Since(sent); err != nil && ctx.Err() != nil && waited > o.overdueAfter() {
			l.Counters.Failed(retry.Stalled(waited.Round(time.Millisecond)))
		}
		o.Attempted(l.Question, sent, err)
		l.Want = remote.Want{} // a retry is a plain HEAD
		return err
	})
	o.noteAccess(l.Key, err)
	if err != nil {
		return nil, err
	}
	reply.Version, err = described(l.Key, reply.Version, nil)
	if err != nil {
		reply.Close()
		return nil, err
	}
	return reply, nil
}

// lookUpOnce tries a GET if bytes are wanted, and a HEAD if not or if the GET goes wrong. The reply lasts for life.
func (o *Origin) lookUpOnce(ctx, life context.Context, l Lookup) (*Reply, error) {
	head := func(r *Reply) (err error) {
		r.Version, err = o.Store().Stat(r.ctx, l.Key)
		return err
	}
	headAgain := func(r *Reply) error {
		l.Counters.Requests.Add(1)
		return head(r)
	}
	priority := asking
	if l.Confirms {
		priority = confirming
	}
	ask := func(r *Reply, send func(*Reply) error) (*Reply, error) {
		if err := r.enter(ctx, priority); err != nil {
			r.Close()
			return nil, err
		}
		return o.hedged(ctx, &o.lookups, r, send, headAgain)
	}
	first := o.newReply(life, l.Counters)
	store, canOpen := o.Store().(remote.Opener)
	if !canOpen || l.Want.Length == 0 || !first.tryEnter() {
		return ask(first, head)
	}
	reply, err := o.hedged(ctx, &o.downloads, first, func(r *Reply) error { return r.open(store, l) }, headAgain)
	if err == nil || ctx.Err() != nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, remote.ErrUnreachable) || remote.RefusalIn(err).RetryAfter > 0 {
		return reply, err
	}
	if !retry.Final(err) && !errors.Is(err, remote.ErrBadRange) {
		l.Counters.Failed(err)
	}
	return ask(o.newReply(life, l.Counters), headAgain)
}

// open makes the GET of a look-up. It gives up at half the timeout, to leave a HEAD its chance.
func (r *Reply) open(store remote.Opener, l Lookup) error {
	began := time.Now()
	defer r.watch(r.timeout / 2).Stop()
	sent, err := store.Open(r.ctx, l.Key, l.Want)
	if err != nil {
		return err
	}
	r.Version = sent.Object
	if sent.Body == nil {
		return nil
	}
	r.counters.Latency.Observe(time.Since(began))
	r.body, r.next, r.end = sent.Body, sent.Start, sent.End
	from := l.Want.Offset
	if from < 0 {
		from = r.Version.Size - l.Want.Length
	}
	hasAll := r.next == 0 && r.end == r.Version.Size
	r.whole = hasAll && (from > 0 || from+l.Want.Length < r.end)
	if r.whole || !hasAll {
		r.origin.rangesUnproven.Store(r.whole)
	}
	return nil
}
