package origin

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// errConsumer stops a transfer whose bytes are no longer wanted.
var errConsumer = errors.New("the consumer of a transfer has failed")

// Stream writes all of obj to w, past the cache.
func (o *Origin) Stream(ctx context.Context, w io.Writer, obj remote.Object, counters *meter.Counters) error {
	ctx, done := retry.WithOwner(ctx, o.pool.ctx)
	defer done(nil)
	f := &File{Origin: o, Counters: counters, OneReply: obj.Volatile, uncached: obj}
	s := &writerSink{w: w, buffer: make([]byte, min(obj.Size, maxRead)), end: obj.Size}
	err := f.transfer(ctx, s, obj.Size, urgently(), nil)
	if s.err != nil {
		return s.err
	}
	return err
}

type writerSink struct {
	w       io.Writer
	buffer  []byte
	at, end int64
	err     error // w's
}

func (s *writerSink) Offset() int64 { return s.at }
func (s *writerSink) Stores() bool  { return false }
func (s *writerSink) Space() []byte { return s.buffer[:min(int64(len(s.buffer)), s.end-s.at)] }

func (s *writerSink) Filled(n int) error {
	s.at += int64(n)
	_, s.err = s.w.Write(s.buffer[:n])
	if s.err != nil {
		return errConsumer
	}
	return nil
}

func urgently() *Priority {
	p := new(Priority)
	p.urgent.Store(true)
	return p
}

// ReadOnce fills p from offset off with no retry and no fallback, to learn whether the origin can deliver those bytes.
func (f *File) ReadOnce(ctx context.Context, p []byte, off int64) error {
	for piece := range slices.Chunk(p, int(f.Origin.MaxRequest())) {
		if err := f.readPiece(ctx, piece, off); err != nil {
			return err
		}
		off += int64(len(piece))
	}
	return nil
}

func (f *File) readPiece(ctx context.Context, p []byte, off int64) error {
	o, priority := f.Origin, urgently()
	r := o.newReply(o.pool.ctx, f.Counters)
	defer r.Close()
	defer r.endWith(ctx)()
	if err := r.enter(ctx, priority); err != nil {
		return err
	}
	if err := r.get(f, span{off, off + int64(len(p))}); err != nil {
		return r.explain(err)
	}
	start := r.next
	_, err := io.CopyN(io.Discard, r, off-start)
	if err == nil {
		_, err = io.ReadFull(r, p)
	}
	f.Counters.DownloadedBytes.Add(r.next - start)
	return errors.Join(err, o.pool.pace(ctx, r.next-start, priority.IsUrgent, false))
}
