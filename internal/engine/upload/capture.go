package upload

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// A body reaches the disk in buffers of bufferSize, and may be maxBuffers ahead of it.
	bufferSize, maxBuffers = 256 << 10, 256
	// Captures take at most 1/captureShare of tier2. A file in parts needs as much again while it is put together.
	captureShare = 2
	// At most maxCaptures multipart uploads are followed, each until it has had no part for captureIdleFor.
	maxCaptures, captureIdleFor = 256, 15 * time.Minute
)

// A Capture is a copy of the bytes that a front relays to an origin, on its way into tier2. No
// method waits for the disk or fails: if the copy cannot be had, the file is fetched on demand.
// A nil Capture does nothing.
type Capture struct {
	u      *Uploader
	target Target
	spoilt atomic.Bool
	// pieces counts those that are still being written. It is added to under mu, until ended is set.
	pieces sync.WaitGroup

	// file is made by the first piece that has bytes.
	staging sync.Once
	file    *tiers.Staging

	mu       sync.Mutex
	ended    bool
	used     time.Time
	size     int64 // that the pieces have been given
	reserved int64 // of tier2
	parts    map[remote.Part]extent
}

// An extent is where a piece lies in its capture's file.
type extent struct{ off, length int64 }

type captureName struct {
	tiers.Name
	uploadID string
}

// captures is what an [Uploader] knows of all of them.
type captures struct {
	// reserved is their share of tier2, and waiting the number of those in keeping.
	reserved, waiting atomic.Int64

	mu        sync.Mutex
	multipart map[captureName]*Capture
	// keeping has a channel for each file that is being taken into tier2, which is closed when that is over.
	keeping map[*Capture]chan struct{}
}

// Capture returns the capture for a write of t, or nil if that is not to be kept. The parts
// of a multipart upload share one. With no uploadID, the caller keeps or discards it.
func (u *Uploader) Capture(t Target, uploadID string) *Capture {
	if !*t.Origin.Config().CacheWrites {
		return nil
	}
	c := &Capture{u: u, target: t, used: time.Now(), parts: map[remote.Part]extent{}}
	if uploadID == "" {
		return c
	}
	all, name := &u.captures, captureName{t.name(), uploadID}
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.multipart[name] == nil && len(all.multipart) < maxCaptures {
		all.multipart[name] = c
	}
	return all.multipart[name]
}

// TakeCapture returns that of a multipart upload, or nil. The caller keeps or discards it.
func (u *Uploader) TakeCapture(t Target, uploadID string) *Capture {
	all, name := &u.captures, captureName{t.name(), uploadID}
	all.mu.Lock()
	defer all.mu.Unlock()
	defer delete(all.multipart, name)
	return all.multipart[name]
}

// dropCaptures discards those of the multipart uploads that have been idle for so long.
func (u *Uploader) dropCaptures(idle time.Duration) {
	var left []*Capture
	u.captures.mu.Lock()
	for name, c := range u.captures.multipart {
		c.mu.Lock()
		if time.Since(c.used) >= idle {
			left = append(left, c)
			delete(u.captures.multipart, name)
		}
		c.mu.Unlock()
	}
	u.captures.mu.Unlock()
	for _, c := range left {
		c.Discard()
	}
}

// A Piece is one request's body. Its writer must call End.
type Piece struct {
	c *Capture
	extent
	full chan []byte

	mu      sync.Mutex
	filling []byte
	left    int64 // negative once it has ended
}

// Begin returns the place for a body of that length, or nil.
func (c *Capture) Begin(length int64) *Piece {
	if c == nil {
		return nil
	}
	p := c.begin(length)
	if p == nil && c.spoilt.Load() { // its room is given back now, since the upload may go on for long
		c.Discard()
	}
	return p
}

func (c *Capture) begin(length int64) *Piece {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.used = time.Now()
	if length > c.u.Room()/captureShare-c.size {
		c.spoilt.Store(true)
	}
	if c.ended || c.spoilt.Load() {
		return nil
	}
	ctx, leave, err := c.u.Enter(context.Background())
	if err != nil {
		return nil
	}
	p := &Piece{c: c, extent: extent{c.size, length}, left: length, full: make(chan []byte, min(length/bufferSize+1, maxBuffers))}
	c.size += (length + tiers.ChunkSize - 1) / tiers.ChunkSize * tiers.ChunkSize
	c.pieces.Go(func() {
		defer leave()
		defer context.AfterFunc(ctx, func() { p.End(remote.Part{}) })()
		p.save()
	})
	return p
}

// Write takes the next bytes of the body.
func (p *Piece) Write(data []byte) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for budget := &p.c.u.Admission.Buffer; len(data) > 0 && p.left > 0 && !p.c.spoilt.Load(); {
		if p.filling == nil {
			if !budget.Take(min(p.left, bufferSize), true) {
				p.c.spoilt.Store(true)
				return
			}
			p.filling = make([]byte, 0, min(p.left, bufferSize))
		}
		n := min(len(data), cap(p.filling)-len(p.filling))
		p.filling, data, p.left = append(p.filling, data[:n]...), data[n:], p.left-int64(n)
		if len(p.filling) < cap(p.filling) {
			return
		}
		select {
		case p.full <- p.filling:
			p.filling = nil
		default: // the disk cannot keep up
			p.c.spoilt.Store(true)
		}
	}
}

// End takes the origin's receipt for the body, which has no ETag if that was not stored.
func (p *Piece) End(receipt remote.Part) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.left < 0 {
		return
	}
	p.c.mu.Lock()
	p.c.used = time.Now()
	if receipt.ETag != "" && p.left == 0 {
		p.c.parts[bare(receipt)] = p.extent
	}
	p.c.mu.Unlock()
	p.c.u.Admission.Buffer.Return(int64(cap(p.filling)))
	p.left, p.filling = -1, nil
	close(p.full)
}

// save writes the buffers to the capture's file as they come.
func (p *Piece) save() {
	c, off := p.c, p.off
	for data := range p.full {
		n := int64(len(data))
		if !c.spoilt.Load() && !c.writeAt(data, off) {
			c.spoilt.Store(true)
		}
		off += n
		c.u.Admission.Buffer.Return(n)
	}
}

func (c *Capture) writeAt(data []byte, off int64) bool {
	u, n := c.u, int64(len(data))
	if !c.admitted(remote.Object{Key: c.target.Key}) || u.captures.reserved.Load()+n > u.Room()/captureShare || !u.MakeIdleRoom(c.target.name(), n) || !u.Table.Reserve(n) {
		return false
	}
	u.captures.reserved.Add(n)
	c.mu.Lock()
	c.reserved += n
	c.mu.Unlock()
	c.staging.Do(func() { _, c.file, _ = u.stage() })
	if c.file == nil {
		return false
	}
	_, err := c.file.WriteAt(data, off)
	return err == nil
}

// admitted reports whether obj may be cached before anybody has asked for it.
func (c *Capture) admitted(obj remote.Object) bool {
	decision, err := c.u.Admission.Admit(c.target.Origin.Name(), obj)
	return err == nil && decision.Refusal == nil && decision.NoPrefetch == nil
}

// Discard drops the copy.
func (c *Capture) Discard() {
	if c != nil {
		c.spoilt.Store(true)
		c.end(func(context.Context) {}, func() {})
	}
}

// end lets no more pieces begin. In the background it waits for those that have, calls use, frees the copy, and calls done.
func (c *Capture) end(use func(context.Context), done func()) {
	c.mu.Lock()
	ended := c.ended
	c.ended = true
	c.mu.Unlock()
	if ended {
		done()
		return
	}
	free := func() {
		if c.file != nil {
			_ = c.file.Close()
		}
		c.unreserve()
		done()
	}
	ctx, leave, err := c.u.Enter(context.Background())
	if err != nil { // the pieces have been told to end
		c.pieces.Wait()
		free()
		return
	}
	go func() {
		defer leave()
		defer free()
		c.pieces.Wait()
		use(ctx)
	}()
}

// unreserve comes after the last piece.
func (c *Capture) unreserve() {
	c.u.Table.Unreserve(c.reserved)
	c.u.captures.reserved.Add(-c.reserved)
	c.reserved = 0
}
