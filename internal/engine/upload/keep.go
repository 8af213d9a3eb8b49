package upload

import (
	"context"
	"io"
	"path"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// keepPatience is how long a reader waits for a file that is being taken into tier2, before it turns to the origin.
const keepPatience = 5 * time.Second

// Written is what an origin has said of the object that a relayed write made.
type Written struct {
	// Parts are the receipts of the pieces that it consists of, in order.
	Parts           []remote.Part
	ETag, VersionID string
}

// bare returns p in the form in which receipts are compared.
func bare(p remote.Part) remote.Part {
	return remote.Part{Number: p.Number, ETag: strings.Trim(p.ETag, `" `)}
}

// Keep takes the copy into tier2 in the background, charged to counters, and then calls done. It comes
// after the registry has been told of the write, and before the client is answered.
func (c *Capture) Keep(w Written, counters *meter.Counters, done func()) {
	if c == nil {
		done()
		return
	}
	all, kept := &c.u.captures, make(chan struct{})
	all.mu.Lock()
	all.keeping[c] = kept
	all.waiting.Add(1)
	all.mu.Unlock()
	c.end(func(ctx context.Context) { c.keep(ctx, w, counters) }, func() {
		done()
		all.mu.Lock()
		defer all.mu.Unlock()
		delete(all.keeping, c)
		all.waiting.Add(-1)
		close(kept)
	})
}

func (c *Capture) keep(ctx context.Context, w Written, counters *meter.Counters) {
	var size int64
	var parts []io.Reader
	for _, receipt := range w.Parts {
		part, ok := c.parts[bare(receipt)]
		if !ok { // it went through another node, or was a copy
			return
		}
		parts, size = append(parts, io.NewSectionReader(c.file, part.off, part.length)), size+part.length
	}
	if c.spoilt.Load() || size == 0 {
		return
	}
	// The reply to a write has no time or headers, and the object may have been replaced since.
	h, _, err := c.target.Origin.Open(ctx, versions.Request{Key: c.target.Key, Counters: counters})
	if err != nil {
		return
	}
	defer h.Close()
	e := h.Entry()
	obj := e.Object()
	sameID := obj.VersionID == "" || w.VersionID == "" || obj.VersionID == w.VersionID
	if obj.Size != size || w.ETag == "" || strings.Trim(obj.ETag, `"`) != strings.Trim(w.ETag, `"`) || !sameID || !c.admitted(obj) {
		return
	}
	if c.size-size < tiers.ChunkSize && len(parts) == 1 { // the file has nothing else, and can be renamed
		c.unreserve()
		err = e.Adopt(c.file, true)
	} else {
		err = c.u.storeBlocks(ctx, e, io.MultiReader(parts...))
	}
	if err == nil {
		c.u.Known(e)
	}
}

// storeBlocks puts data, which is all of e, into tier2.
func (u *Uploader) storeBlocks(ctx context.Context, e *tiers.Entry, data io.Reader) error {
	buffer := make([]byte, e.BlockLen(0))
	for i := int64(0); i*int64(len(buffer)) < e.Object().Size && ctx.Err() == nil; i++ {
		block := buffer[:e.BlockLen(i)]
		if _, err := io.ReadFull(data, block); err != nil {
			return err
		}
		if _, err := e.Record(i, block); err != nil {
			return err
		}
		if e.Where(i) != tiers.Tier3 {
			continue
		} else if !u.MakeIdleRoom(e.Name(), int64(len(block))) {
			return tiers.ErrNoRoom
		}
		_ = e.Store(i, block, tiers.Arrival{Warm: true, Written: true}) // a reader may be storing it too
	}
	return ctx.Err()
}

// AwaitKept gives a write of the file in dir that has just been answered its time to reach tier2.
func (u *Uploader) AwaitKept(ctx context.Context, dir tiers.Name, file string) {
	if u.captures.waiting.Load() == 0 {
		return
	}
	name := tiers.Name{Origin: dir.Origin, Key: path.Join(dir.Key, file)}
	ctx, cancel := context.WithTimeout(ctx, keepPatience)
	defer cancel()
	_ = u.awaitKept(ctx, func(c *Capture) bool { return c.target.name() == name })
}

// AwaitAllKept returns once every write that has been answered has reached tier2, or has been dropped.
func (u *Uploader) AwaitAllKept(ctx context.Context) error {
	return u.awaitKept(ctx, func(*Capture) bool { return true })
}

func (u *Uploader) awaitKept(ctx context.Context, which func(*Capture) bool) error {
	var all []chan struct{}
	u.captures.mu.Lock()
	for c, kept := range u.captures.keeping {
		if which(c) {
			all = append(all, kept)
		}
	}
	u.captures.mu.Unlock()
	for _, kept := range all {
		select {
		case <-kept:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}
