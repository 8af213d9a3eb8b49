package fetch

import (
	"io/fs"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/tiers"
)

// passThrough reads from the origin straight into p, up to the next block that
// is local. It needs nothing of the cache, so it is what a read falls back on.
func (r *reader) passThrough(p []byte, off int64) (int, error) {
	n, err := r.direct(r.anywhere(), p, off, func(i int64) bool { return r.entry.Where(i) == tiers.Tier3 })
	r.counters.BypassedBytes.Add(int64(n))
	if blocks := r.f.blocks(span{off, off + int64(n)}); r.counted && n > 0 {
		r.counters.BypassedReads.Add(blocks.to - blocks.from)
	}
	r.countBlocks(span{off, off + int64(n)}, func(int64) tiers.Tier { return tiers.Tier3 })
	return n, err
}

// direct reads the block at off into p, and as many after it as are wanted and alike.
func (r *reader) direct(from *origin.File, p []byte, off int64, wanted func(block int64) bool) (int, error) {
	e, blockSize := r.entry, r.f.blockSize
	if !e.Ref() {
		return 0, fs.ErrClosed
	}
	defer e.Close()
	blocks := r.f.blocks(span{off, off + int64(len(p))})
	checked := e.Known(blocks.from)
	i := blocks.from + 1
	for i < blocks.to && wanted(i) && e.Known(i) == checked {
		i++
	}
	p = p[:min(int64(len(p)), i*blockSize-off)]

	s, end := &directSink{entry: e, p: p, from: off, at: off}, off+int64(len(p))
	if checked {
		s.chunk = make([]byte, 0, tiers.ChunkSize)
		s.at -= off % tiers.ChunkSize
		end = min((end+tiers.ChunkSize-1)/tiers.ChunkSize*tiers.ChunkSize, e.Object().Size)
	}
	ctx, done := retry.WithOwner(r.ctx, r.f.ctx)
	defer done(nil)
	var priority origin.Priority
	r.hurry(&priority)
	if err := r.deliver(ctx, from, s, end, &priority, nil); err != nil {
		return 0, err
	}
	return len(p), nil
}

// countBlocks counts a read of the bytes s, each block as served from where says.
func (r *reader) countBlocks(s span, where func(block int64) tiers.Tier) {
	for s.from < s.to {
		i := s.from / r.f.blockSize
		n := min(s.to, (i+1)*r.f.blockSize) - s.from
		r.count(where(i), s.from, int(n))
		s.from += n
	}
}

// A directSink fills a reader's own buffer. Where checksums are known, it takes
// whole chunks, and checks each before it copies the wanted part.
type directSink struct {
	entry *tiers.Entry
	p     []byte
	from  int64  // the offset of p
	at    int64  // the offset of the next byte, or of chunk
	chunk []byte // nil if there is nothing to check against
}

func (s *directSink) Offset() int64 { return s.at + int64(len(s.chunk)) }

func (s *directSink) Stores() bool { return false }

func (s *directSink) Space() []byte {
	if s.chunk == nil {
		return s.p[s.at-s.from:]
	}
	return s.chunk[len(s.chunk):min(tiers.ChunkSize, s.entry.Object().Size-s.at)]
}

func (s *directSink) Filled(n int) error {
	if s.chunk == nil {
		s.at += int64(n)
		return nil
	}
	s.chunk = s.chunk[:len(s.chunk)+n]
	if len(s.Space()) > 0 {
		return nil
	}
	whole := s.chunk
	s.chunk = s.chunk[:0]
	if err := s.entry.Check(s.at, whole); err != nil {
		return err
	}
	copy(s.p[max(s.at-s.from, 0):], whole[max(s.from-s.at, 0):])
	s.at += int64(len(whole))
	return nil
}
