package fetch

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// maxMismatches is how often bytes may contradict a known checksum before
	// it is the origin's copy, and not the network, that is held to be wrong.
	maxMismatches = 2
	// maxBadRanges is how many wrong ranges in a row make us ask for the whole object.
	maxBadRanges = 3
	// maxRead is the most that is taken from a body between two looks at the rate limits.
	maxRead = 256 << 10
)

// A sink takes the bytes of a transfer, in order.
type sink interface {
	// space returns where the next bytes go.
	space() []byte
	// filled says that n bytes were put there. If they complete a piece that
	// fails its checksum, it goes back to the start of that piece and returns
	// tiers.ErrCorrupt.
	filled(n int) error
	// offset returns the offset of the next byte.
	offset() int64
	// stores reports whether the bytes are bound for the disk.
	stores() bool
}

// transfer feeds s up to offset end. It goes on for as long as the origin makes progress.
func (h *File) transfer(ctx context.Context, s sink, end int64, pri *priority) error {
	backoff := retry.Start(h.origin.Config(), h.counters)
	if h.origin.fallback.Load() != nil && h.entry != nil {
		backoff.Limit(fallbackAfter)
	}
	var mismatches, badRanges int
	for furthest := s.offset(); s.offset() < end; {
		queued := time.Now()
		if err := h.origin.gate.enter(ctx, pri); err != nil {
			return err
		}
		backoff.Exclude(time.Since(queued))
		err := h.attempt(ctx, s, end, pri, badRanges >= maxBadRanges)
		h.origin.gate.leave()
		if s.offset() > furthest {
			furthest, mismatches = s.offset(), 0
			backoff.Progress()
		}
		switch {
		case err == nil:
			return nil
		case errors.Is(err, errSlow):
			continue
		case errors.Is(err, remote.ErrChanged) && h.entry != nil:
			h.entry.Retire()
		case errors.Is(err, remote.ErrBadRange):
			badRanges++
		case errors.Is(err, tiers.ErrCorrupt):
			h.counters.OriginMismatches.Add(1)
			if mismatches++; mismatches == maxMismatches {
				h.f.log.Error("the origin's bytes differ from those it gave before for the same version",
					"file", tiers.Name{Origin: h.origin.name, Key: h.object().Key}.String(), "offset", s.offset())
				return err
			}
			continue
		}
		if err := backoff.Failed(ctx, err); err != nil {
			return err
		}
	}
	return nil
}

// attempt makes one request, and feeds s until that is done or fails.
func (h *File) attempt(ctx context.Context, s sink, end int64, pri *priority, whole bool) error {
	body, err := h.hedgedRequest(ctx, span{s.offset(), end}, whole)
	if err != nil {
		return err
	}
	defer body.close()
	urgent := pri.isUrgent
	for s.offset() < end {
		p := s.space()
		n, err := body.read(p[:min(len(p), maxRead)])
		h.counters.DownloadedBytes.Add(int64(n))
		if err := h.f.admission.Pace(ctx, int64(n), urgent, s.stores()); err != nil {
			return err
		}
		if err := s.filled(n); err != nil {
			return err
		}
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil && s.offset() < end {
			return err
		}
	}
	return nil
}

// run fills the download's flights, and sees that every one of them lands.
func (d *download) run() {
	h, f := d.file, d.file.f
	last := d.flights[len(d.flights)-1]
	end := last.index*f.blockSize + int64(last.size())
	s := &flightSink{f: f, flights: d.flights, end: end}
	d.flights = nil // a flight that lingers must not keep the others alive
	for len(s.flights) > 0 {
		err := h.deliver(f.ctx, s, end, &d.priority)
		for first := true; err != nil && len(s.flights) > 0; first = false {
			s.flights[0].untried = !first
			f.fail(s.flights[0], err)
			s.flights, s.at = s.flights[1:], 0
			if errors.Is(err, tiers.ErrCorrupt) {
				break // that says nothing of the blocks after it
			}
		}
	}
}

// A flightSink fills flights, and queues each for writing when it is whole.
type flightSink struct {
	f       *Fetcher
	flights []*flight // those not yet whole
	at      int       // in the first of them
	end     int64
	// withheld is set if the first has known checksums. Its readers then wait
	// until all of it has passed them.
	withheld bool
}

func (s *flightSink) offset() int64 {
	if len(s.flights) == 0 {
		return s.end
	}
	return s.flights[0].index*s.f.blockSize + int64(s.at)
}

func (s *flightSink) stores() bool { return s.flights[0].download.refusal == nil }

func (s *flightSink) space() []byte {
	fl := s.flights[0]
	if fl.buffer == nil {
		fl.buffer = s.f.buffers.Get().(*[]byte)
		fl.data = (*fl.buffer)[:fl.size()]
		s.withheld = fl.entry.Known(fl.index)
	}
	return fl.data[s.at:]
}

func (s *flightSink) filled(n int) error {
	fl := s.flights[0]
	if s.at += n; s.at < len(fl.data) {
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
		s.f.fail(fl, err)
		return nil
	}
	s.flights = s.flights[1:]
	if again {
		fl.download.file.counters.RefetchedBytes.Add(int64(len(fl.data)))
	}
	if d := fl.download; d.arrival.Unread {
		d.file.counters.PrefetchedBytes.Add(int64(len(fl.data)))
	}
	fl.publish(len(fl.data), nil)
	s.f.enqueue(fl)
	return nil
}
