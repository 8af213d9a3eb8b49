package fetch

import (
	"errors"

	"github.com/tiercache/tiercache/tiers"
)

// run fills the download's flights, and sees that every one of them lands.
func (d *download) run() {
	h, f := d.file, d.file.f
	last := d.flights[len(d.flights)-1]
	end := last.index*f.blockSize + int64(last.size())
	s := &flightSink{f: f, flights: d.flights, end: end}
	d.flights = nil // a flight that lingers must not keep the others alive
	if op := d.opening; op != nil {
		d.opening = nil
		h.drainOpening(op, s, end, &d.priority)
	}
	for len(s.flights) > 0 {
		err := h.deliver(f.ctx, s, end, &d.priority)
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
	fl.publish(len(fl.data), nil)
	s.f.enqueue(fl)
	return nil
}
