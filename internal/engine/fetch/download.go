package fetch

import (
	"context"
	"errors"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// run fills the download's flights, and sees that every one of them lands.
func (d *download) run() {
	h, f := d.file, d.file.f
	last := d.flights[len(d.flights)-1]
	end := last.index*f.blockSize + int64(last.size())
	s := &flightSink{f: f, flights: d.flights, end: end, from: h.anywhere()}
	d.flights = nil // a flight that lingers must not keep the others alive
	first := d.reply
	d.reply = nil
	for len(s.flights) > 0 {
		err := h.deliver(f.ctx, s.from, s, end, &d.priority, first)
		first = nil
		if err == nil || len(s.flights) == 0 {
			continue
		}
		failed := s.flights
		if errors.Is(err, tiers.ErrCorrupt) {
			failed = failed[:1] // that says nothing of the blocks after it
		}
		s.flights, s.at = s.flights[len(failed):], 0
		f.fail(err, failed...)
	}
}

// atOrigin returns h's version, to transfer bytes of.
func (h *File) atOrigin() *origin.File {
	obj := h.entry.Object()
	oneReply := obj.Volatile && !h.source.versions.NeverChanges(obj.Key)
	return &origin.File{Origin: h.source.origin, Counters: h.counters, OneReply: oneReply, Entry: h.entry, Cache: transferCache{h}}
}

// deliver feeds s up to end, and reports a failure to the owner of the version.
func (h *File) deliver(ctx context.Context, from *origin.File, s origin.Sink, end int64, p *origin.Priority, first *origin.Reply) error {
	err := from.Transfer(ctx, s, end, p, first)
	if err != nil {
		h.source.versions.Failed(h.entry, err)
	}
	return err
}

// transferCache implements [origin.Cache].
type transferCache struct{ *File }

func (c transferCache) Described(reply remote.Object) { c.source.versions.Described(c.entry, reply) }

func (c transferCache) Pending(block int64) func(context.Context, bool) {
	f := c.f
	f.mu.Lock()
	defer f.mu.Unlock()
	fl := f.mu.flights[blockKey{c.entry, block}]
	if fl == nil || fl.filled() {
		return nil
	}
	fl.refs++
	return func(ctx context.Context, urgent bool) {
		defer f.unref(fl)
		if urgent {
			c.hurry(&fl.download.priority)
		}
		_, _ = fl.wait(ctx, fl.size())
	}
}

// Keep has the block stored if the cache will take it now.
func (c transferCache) Keep(ctx context.Context, block int64, data []byte) {
	if c.entry.Where(block) != tiers.Tier3 {
		return
	}
	if decision, err := c.admit(); err != nil || decision.Refusal != nil {
		return
	}
	f := c.f
	var d *download
	ctx, cancel := context.WithTimeout(ctx, writePatience)
	defer cancel()
	_ = f.await(ctx, func() bool {
		if f.mu.closed || f.mu.flights[blockKey{c.entry, block}] != nil {
			return true
		}
		d = c.newDownloadLocked(block, prefetch, nil)
		return d != nil || f.mu.prefetched.Len()+f.mu.demanded.Len() == 0 // only writes are sure to free some buffer
	})
	if d == nil {
		return
	}
	s := &flightSink{f: f, flights: d.flights}
	d.flights = nil
	if err := s.Filled(copy(s.Space(), data)); err != nil {
		f.fail(err, s.flights[0])
	}
}

func (h *File) hurry(p *origin.Priority) { h.source.origin.Hurry(p) }

// A flightSink fills flights, and queues each for writing when it is whole.
type flightSink struct {
	f       *Fetcher
	flights []*flight // those not yet whole
	at      int       // in the first of them
	end     int64
	from    *origin.File // may be nil
	// withheld is set if the first has known checksums. Its readers then wait
	// until all of it has passed them.
	withheld bool
}

func (s *flightSink) Offset() int64 {
	if len(s.flights) == 0 {
		return s.end
	}
	return s.flights[0].index*s.f.blockSize + int64(s.at)
}

func (s *flightSink) Stores() bool { return s.flights[0].download.refusal == nil }

func (s *flightSink) Space() []byte {
	fl := s.flights[0]
	if fl.buffer == nil {
		fl.buffer = s.f.buffers.Get().(*[]byte)
		fl.data = (*fl.buffer)[:fl.size()]
		s.withheld = fl.entry.Known(fl.index)
	}
	return fl.data[s.at:]
}

func (s *flightSink) Filled(n int) error {
	fl := s.flights[0]
	s.at += n
	if s.at < len(fl.data) {
		if !s.withheld {
			fl.publish(s.at, nil)
		}
		return nil
	}
	s.at = 0
	again, err := fl.entry.Record(fl.index, fl.data)
	if errors.Is(err, tiers.ErrUnchecked) && !s.withheld {
		fl.unchecked, err = err, nil
	}
	if err != nil {
		if s.withheld {
			return err
		}
		// Checksums appeared meanwhile. Readers may be in the buffer, so it
		// cannot be filled again.
		s.flights = s.flights[1:]
		s.f.fail(err, fl)
		return nil
	}
	s.flights = s.flights[1:]
	if again {
		fl.download.file.counters.RefetchedBytes.Add(int64(len(fl.data)))
	}
	if d := fl.download; d.arrival.Unread {
		d.file.counters.PrefetchedBytes.Add(int64(len(fl.data)))
	}
	fl.borrowed = s.from != nil && s.from.Borrowing && !fl.worthKeeping()
	fl.publish(len(fl.data), nil)
	s.f.enqueue(fl)
	return nil
}
