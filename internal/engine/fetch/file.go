package fetch

import (
	"context"
	"io/fs"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/tiers"
)

// A File is an open handle on one version of a file. It is safe for concurrent use.
type File struct {
	entry                    *tiers.Entry
	counters                 *meter.Counters // of the shard that opened it
	intent                   tiers.Intent    // for its reads alone; downloads go by scan
	state                    atomic.Int32
	scan, sequential, random bool
	peers                    origin.PeerUse
	source                   *Source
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
	// Retain reads are ordinary ones whose reader keeps the bytes in memory itself, so the cache does not.
	Retain
)

// Relay says that all of h's bytes go on to another process. It comes before the first read.
func (h *File) Relay() {
	if h.intent == tiers.Query {
		h.intent = tiers.Relay
	}
}

// Retain gives h that intent. It comes before the first read.
func (h *File) Retain() {
	h.intent = tiers.Retain
	h.entry.Retained(0, 0)
}

// Entry returns the version that h reads.
func (h *File) Entry() *tiers.Entry { return h.entry }

func (h *File) size() int64 { return h.entry.Object().Size }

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
		h.f.dropLingering(func(fl *flight) bool { return fl.download.file == h && !fl.borrowed }) // the next request may go on from this one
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
