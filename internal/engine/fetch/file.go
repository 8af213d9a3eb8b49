package fetch

import (
	"context"
	"io/fs"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A File is an open handle on one version of a file. It is safe for concurrent use.
type File struct {
	entry                    *tiers.Entry
	detached                 *remote.Object  // in place of entry, for a version that the table does not have
	counters                 *meter.Counters // of the shard that opened it
	intent                   tiers.Intent    // for its reads alone; downloads go by scan
	state                    atomic.Int32
	scan, sequential, random bool
	vouched                  bool // it is known not to change, though it may have no mark of its version
	origin                   *Origin
	f                        *Fetcher
	// brought is what the open fetched for the first read, which counts it as missed.
	brought span
	// lingered is set once a flight that it began could not be stored.
	lingered atomic.Bool
}

// The states of a File. Reads take the hot path only while it is ready.
const (
	ready  = iota
	opened // with bytes for its first read
	unverified
	closed
)

// Intent is what a handle's reads are for.
type Intent uint8

// The intents.
const (
	// Query reads are ordinary ones.
	Query Intent = iota
	// Scan reads will not be repeated, so they raise no block's rank.
	Scan
	// Merge reads are a scan from start to end, so read-ahead needs no evidence.
	Merge
	// Random reads are ordinary ones that nothing is read ahead of.
	Random
)

// Open opens the current version of key.
func (o *Origin) Open(ctx context.Context, key string, counters *meter.Counters, intent Intent) (*File, error) {
	return o.OpenToRead(ctx, key, counters, intent, FirstRead{})
}

// OpenToRead is [Origin.Open]. If that has to ask the origin, it asks for first in the same request.
func (o *Origin) OpenToRead(ctx context.Context, key string, counters *meter.Counters, intent Intent, first FirstRead) (*File, error) {
	if o.f.ctx.Err() != nil {
		return nil, fs.ErrClosed
	}
	who := opener{counters: counters, intent: intent, first: first}
	e, err := o.resolve(ctx, key, &who, false)
	switch {
	case err != nil:
		return nil, err
	case who.file != nil:
		e.Close()
		return who.file, nil
	}
	return o.NewFile(e, counters, intent), nil
}

// OpenAhead opens key for a guess. It returns nil rather than replace or revalidate a
// version that the table has: a commit or a Remove takes that for the one that was read.
func (o *Origin) OpenAhead(ctx context.Context, key string, counters *meter.Counters) *File {
	if known := o.f.table.Lookup(o.nameOf(key)); known != nil {
		if !o.trustIn(ctx, key, known).covers(known) {
			known.Close()
			return nil
		}
		return o.NewFile(known, counters, Random)
	}
	h, _ := o.Open(ctx, key, counters, Random)
	return h
}

// Reopen returns another handle on e, a file of this origin, on its owner's behalf.
func (o *Origin) Reopen(e *tiers.Entry) (*File, error) {
	if !e.Reopen() {
		return nil, fs.ErrNotExist
	}
	return o.NewFile(e, meter.Of(e.Owner()), Query), nil
}

// NewFile returns a File that takes over the caller's handle on e.
func (o *Origin) NewFile(e *tiers.Entry, counters *meter.Counters, intent Intent) *File {
	h := &File{entry: e, counters: counters, intent: tiers.Query, sequential: intent == Merge, random: intent == Random, origin: o, f: o.f}
	if intent == Scan || intent == Merge {
		h.intent, h.scan = tiers.Scan, true
	}
	if o.Config().Verify == "md5" && !e.Status().Sound {
		h.state.Store(unverified)
	}
	return h
}

// Relay says that all of h's bytes go on to another process. It comes before the first read.
func (h *File) Relay() {
	if !h.scan {
		h.intent = tiers.Relay
	}
}

// Entry returns the version that h reads.
func (h *File) Entry() *tiers.Entry { return h.entry }

func (h *File) object() remote.Object {
	if h.entry == nil {
		return *h.detached
	}
	return h.entry.Object()
}

func (h *File) size() int64 { return h.object().Size }

// Cached reports whether the bytes from off up to end, which is no further than
// the file's, can be read now without the origin.
func (h *File) Cached(off, end int64) bool {
	blocks := h.f.blocks(span{off, end})
	return (off >= end || h.firstMissing(blocks) == blocks.to) && h.state.Load() <= opened
}

// Close ends the handle. Reads under way finish, or fail with [fs.ErrClosed].
func (h *File) Close() error {
	if h.state.Swap(closed) == closed {
		return fs.ErrClosed
	}
	if h.lingered.Load() {
		h.f.dropLingering(func(fl *flight) bool { return fl.download.file == h })
	}
	h.entry.Close()
	return nil
}

// Closed reports whether h or its cache is closed.
func (h *File) Closed() bool { return h.state.Load() == closed || h.f.ctx.Err() != nil }

// alive returns the reason, if there is one, to start no more work for a call.
func (h *File) alive(ctx context.Context) error {
	if h.Closed() {
		return fs.ErrClosed
	}
	return context.Cause(ctx)
}

// Prepare returns nil once h may be read.
func (h *File) Prepare(ctx context.Context) error {
	if h.Closed() {
		return fs.ErrClosed
	}
	if h.state.Load() == unverified {
		if err := h.verify(ctx); err != nil {
			return err
		}
		h.state.CompareAndSwap(unverified, ready)
	}
	return nil
}
