package fetch

import (
	"context"
	"io"
	"time"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A FirstRead is what a caller will read as soon as its file is open. A negative
// Offset stands for the last Length bytes. The zero value is none.
type FirstRead struct{ Offset, Length int64 }

// An opening is the body of a look-up that was made with a GET, on its way into
// flights. It holds a slot of the origin's gate until it is closed.
type opening struct {
	*body
	origin *Origin
	// sent is what the body has, and wanted the blocks that were asked for.
	sent, wanted span
}

func (op *opening) close() {
	if op != nil {
		op.body.close()
		op.origin.gate.leave()
	}
}

// wantFor returns what a look-up should ask for along with the version. It
// reports false if a GET would bring nothing that is needed.
func (o *Origin) wantFor(first FirstRead, key string, known *tiers.Entry) (want remote.Want, ok bool) {
	f := o.f
	// More would come faster in parallel, once the size is known.
	most := min(shortCopy, o.maxRequest(), f.batch()*f.blockSize)
	most = max(most/f.blockSize*f.blockSize, min(f.blockSize, o.maxRequest()))
	if first.Length <= 0 || !PossibleSize(max(first.Offset, 0)) || most < f.blockSize || o.Config().Verify == "md5" {
		return want, false
	}
	// Whole blocks are a waste if they are not kept. A Decider cannot be asked before the file is seen.
	if cfg := f.admission.Config(); cfg.Admission.Frozen || f.admission.Check() == admission.Flood || !admission.Treat(cfg, o.name+"/"+key).Cache {
		return want, false
	}
	if length := min(first.Length, most); first.Offset >= 0 {
		blocks := f.blocks(span{first.Offset, first.Offset + length})
		want = remote.Want{Offset: blocks.from * f.blockSize, Length: min((blocks.to-blocks.from)*f.blockSize, most)}
	} else if want = (remote.Want{Offset: -1, Length: length + f.blockSize - 1}); want.Length > o.maxRequest() || length < first.Length {
		return want, false
	}
	if known == nil {
		return want, true
	}
	obj, status := known.Object(), known.Status()
	if obj.Volatile { // nothing of it will be kept; one with a time can be opened only by a HEAD
		return want, obj.ModTime.IsZero()
	}
	if obj.Size <= SmallFile && status.Missing == 0 {
		want.Unless = &obj
		return want, httpx.StrongETag(obj.ETag) && !status.Bare
	}
	blocks := f.wantedBlocks(want, obj.Size)
	for i := blocks.from; i < blocks.to; i++ {
		if known.Where(i) != tiers.Tier3 || f.inFlight(known, i) {
			return want, false
		}
	}
	return want, blocks.from < blocks.to
}

// wantedBlocks returns the blocks that lie whole within want.
func (f *Fetcher) wantedBlocks(want remote.Want, size int64) span {
	if want.Offset < 0 {
		want.Offset = max(size-want.Length, 0)
	}
	return span{(want.Offset + f.blockSize - 1) / f.blockSize, f.blocks(span{0, min(want.Offset+want.Length, size)}).to}
}

func (f *Fetcher) inFlight(e *tiers.Entry, block int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.flights[blockKey{e, block}] != nil
}

// open makes the GET, in a slot that the caller has taken. life bounds the reading
// of the reply. The opening may be nil. It gives up early, to leave a HEAD its chance:
// when it is slower than its peers, and before a caller would take the known version.
func (o *Origin) open(life context.Context, store remote.Opener, key string, want remote.Want, known bool, counters *meter.Counters) (remote.Object, *opening, error) {
	op := &opening{body: o.newBody(life), origin: o}
	op.watch()
	defer op.watchdog.Stop()
	patience := op.timeout / 2
	if known {
		patience = min(patience, StaleAfter/2)
	}
	op.watchdog.Reset(patience)
	if delay := o.hedger.delay(); delay > 0 {
		defer time.AfterFunc(delay, func() {
			if o.hedger.take() {
				counters.Hedges.Add(1)
				op.cancel(errSlow)
			}
		}).Stop()
	}
	began := time.Now()
	reply, err := store.Open(op.ctx, key, want)
	if err = op.explain(err); err != nil || reply.Body == nil {
		op.close()
		return reply.Object, nil, err
	}
	counters.Latency.Observe(time.Since(began))
	o.hedger.observe(time.Since(began))
	op.r, op.sent, op.wanted = reply.Body, span{reply.Start, reply.End}, o.f.wantedBlocks(want, reply.Object.Size)
	return reply.Object, op, nil
}

// adopt takes over op, which is of h's version. No one else has h yet.
func (h *File) adopt(op *opening) {
	f, all := h.f, span{0, h.size()}
	wanted := span{op.wanted.from * f.blockSize, min(op.wanted.to*f.blockSize, all.to)}
	overshot := op.sent == all && (wanted.from >= f.blockSize || wanted.to < all.to)
	if op.sent != all || overshot {
		h.origin.doubtsRanges.Store(overshot)
	}
	verdict, err := h.admit()
	switch {
	case err != nil || op.sent.from > wanted.from || (h.oneReply() && op.sent != all):
		op.close()
	case overshot || h.oneReply():
		h.origin.gate.leave() // a pass takes a slot for each turn
		h.beginPass(op.body)
	default:
		h.beImpatient(op.body)
		why := demand(false)
		why.opening = &op
		_, _ = h.launch(op.wanted, why, verdict, nil)
		op.close() // unless a download has taken it
		h.brought = wanted
		h.state.CompareAndSwap(ready, opened)
	}
}

// drainOpening feeds s, up to end, for as long as op lasts. What is left is fetched as usual.
func (h *File) drainOpening(op *opening, s sink, end int64, pri *priority) {
	defer op.origin.gate.leave()
	skipped, err := io.CopyN(io.Discard, readerFunc(op.read), s.offset()-op.sent.from)
	if h.counters.DownloadedBytes.Add(skipped); err != nil {
		op.body.close()
		return
	}
	t := &transfer{File: h, ctx: h.f.ctx, sink: s, pri: pri, asked: span{s.offset(), min(end, op.sent.to)}}
	if t.drain(op.body) != nil && h.f.ctx.Err() == nil {
		h.counters.Retries.Add(1)
	}
}

type readerFunc func([]byte) (int, error)

func (read readerFunc) Read(p []byte) (int, error) { return read(p) }
