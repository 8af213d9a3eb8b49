package fetch

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"fmt"
	"hash"
	"io/fs"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/tiers"
)

// verify returns nil once the whole file has matched its MD5. One handle makes
// the pass while the others wait; if it gives up, the next takes over.
//
// The pass caches what it reads. No reader sees that early, because every
// handle on an unchecked entry comes through here first.
func (h *File) verify(ctx context.Context) error {
	f, e := h.f, h.entry
	if !e.Ref() {
		return fs.ErrClosed
	}
	defer e.Close()
	err := f.await(ctx, func() bool {
		busy := f.mu.verifying[e]
		f.mu.verifying[e] = true
		return !busy
	})
	if err != nil {
		return err
	}
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.mu.verifying, e)
		f.changedLocked()
	}()
	if s := e.Status(); !s.Sound && !s.Rotten {
		if err := h.checkMD5(ctx); err != nil {
			return err
		}
	}
	if e.Status().Rotten {
		return fmt.Errorf("%w: the file's MD5 is not %s", tiers.ErrCorrupt, origin.ClaimedMD5(e.Object()))
	}
	return nil
}

func (h *File) checkMD5(ctx context.Context) error {
	e := h.entry
	want := origin.ClaimedMD5(e.Object())
	if want == "" {
		h.counters.Unverified.Add(1)
		h.source.noDigest.Do(func() {
			h.f.log.Warn("verify: md5 cannot check a file whose name and ETag are no MD5; such files are served unchecked",
				"file", e.Name().String())
		})
		e.Mark(func(m *tiers.Marks) { m.Sound = true })
		return nil
	}
	w := &digester{entry: e, hash: md5.New()}
	r := reader{File: h, ctx: ctx}
	if _, err := r.copyTo(w, span{0, e.Object().Size}); err != nil {
		return err
	}
	if got := hex.EncodeToString(w.hash.Sum(nil)); got != want {
		h.counters.OriginMismatches.Add(1)
		h.f.log.Error("a file does not match its MD5", "file", e.Name().String(), "want", want, "got", got)
		e.Mark(func(m *tiers.Marks) { m.Rotten = true })
		h.source.mismatched.Add(e.Name().Key, struct{}{})
		e.Retire() // the next open tries afresh
		return nil
	}
	e.Mark(func(m *tiers.Marks) { m.Sound = true })
	return nil
}

// A digester takes a file from its start, in pieces that each lie within a block. It records the checksums of exactly
// the bytes that it hashes, wherever they were read from.
type digester struct {
	entry *tiers.Entry
	hash  hash.Hash
	block int64
	// partial has the bytes of that block so far, if it comes in several pieces.
	partial []byte
}

func (d *digester) Write(p []byte) (int, error) {
	data, length := p, d.entry.BlockLen(d.block)
	if len(p) < length {
		d.partial = append(d.partial, p...)
		data = d.partial
	}
	if len(data) == length {
		if _, err := d.entry.Record(d.block, data); err != nil {
			return 0, err
		}
		d.block, d.partial = d.block+1, d.partial[:0]
	}
	return d.hash.Write(p)
}
