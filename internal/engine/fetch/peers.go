package fetch

import (
	"context"
	"errors"
	"strings"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// keepAfter is how often a block that another node owns is fetched before this one keeps it too.
	keepAfter = 3
	// maxBorrowings bounds the blocks that are counted so. So does half of tier2: a loop over more than that is never kept.
	maxBorrowings = 1 << 17
)

var errBorrowed = errors.New("another node keeps it")

// anywhere returns h's version, to transfer bytes of from peers or else from the origin.
func (h *File) anywhere() *origin.File {
	from, o := h.atOrigin(), h.source.origin
	if !o.Shared() || h.source.mismatched.Contains(h.entry.Name().Key) {
		return from
	}
	// What no cache is to keep is neither worth a peer's while, nor any of its business.
	if obj := h.entry.Object(); h.source.versions.MayStore(h.entry) && h.f.admission.Cacheable(o.Name(), obj) {
		from.Peers, from.Stripe = h.peers, origin.Stripe{Origin: o.Name(), Key: obj.Key, InCommit: h.inCommit(), Shard: h.counters.Shard}
	}
	return from
}

func (h *File) inCommit() bool {
	return h.entry.Status().Committed || strings.Contains(h.entry.Name().Key, stored.Dir+"/")
}

func (h *File) beginsStripe(block int64) bool {
	_, end := h.source.origin.StripeOf(max(block-1, 0) * h.f.blockSize)
	return end == block*h.f.blockSize
}

// worthKeeping counts a fetch of a block that another node owns, and reports whether this one is to store it.
// An engine's own shard, and whatever is pinned or mirrored, is stored at once.
func (fl *flight) worthKeeping() bool {
	h, f := fl.download.file, fl.download.file.f
	if fl.download.keep || h.peers == origin.PeersCached || h.inCommit() {
		return true
	} else if rules := admission.Treat(f.admission.Config(), fl.entry.Name().String()); rules.Pin || rules.Mirror {
		return true
	}
	room := f.table.Space(tiers.Tier2).Capacity / f.blockSize / 2
	return f.borrowings.add(borrowing{fl.entry.ID(), fl.index}, int(min(room, maxBorrowings))) >= keepAfter
}

// borrowings counts how often the last blocks from their owners have been fetched.
type borrowings struct {
	mu     sync.Mutex
	counts *simplelru.LRU[borrowing, int]
}

type borrowing struct {
	entry uint64
	block int64
}

func (b *borrowings) add(key borrowing, room int) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.counts == nil {
		b.counts, _ = simplelru.NewLRU[borrowing, int](1, nil)
	}
	b.counts.Resize(max(room, 1))
	count, _ := b.counts.Get(key)
	b.counts.Add(key, count+1)
	return count + 1
}

// Lend reads bytes [off, end) for a peer, and passes them to send with a checksum for each chunk. They are whole chunks, and lie
// within the file. Unless it may download and store them, it stops at the first block that is not local, and returns where that gap ends.
// Otherwise it returns end. It is h's only use.
func (h *File) Lend(ctx context.Context, off, end int64, download bool, send func(data []byte, sums []uint32) error) (gapEnd int64, err error) {
	f := h.f
	h.peers, h.intent = origin.PeersCached, tiers.Relay
	r := reader{File: h, ctx: ctx}
	defer r.release()
	blocks := f.blocks(span{off, end})
	if download && h.firstMissing(blocks) < blocks.to {
		decision, err := h.admit()
		download = err == nil && decision.Refusal == nil && r.join(span{blocks.from, min(blocks.to, blocks.from+f.batch())}, decision) == nil
	}
	buffer := f.buffers.Get().(*[]byte)
	defer f.buffers.Put(buffer)
	var sums []uint32
	for i := blocks.from; i < blocks.to; i++ {
		start, block := i*f.blockSize, (*buffer)[:h.entry.BlockLen(i)]
		if download {
			_, err = r.read(block, start)
		} else if r.readLocal(block, start) < len(block) {
			return min(h.firstLocal(span{i + 1, blocks.to})*f.blockSize, end), nil
		}
		if err != nil {
			return end, err
		}
		sums = h.entry.AppendSums(sums[:0], i, block)
		from, to := max(off, start)-start, min(end-start, int64(len(block)))
		h.counters.ToPeersBytes.Add(to - from)
		if err := send(block[from:to], sums[from/tiers.ChunkSize:(to+tiers.ChunkSize-1)/tiers.ChunkSize]); err != nil {
			return end, err
		}
	}
	return end, nil
}

// firstLocal returns the first of blocks that is local, or their end.
func (h *File) firstLocal(blocks span) int64 {
	for blocks.from < blocks.to && h.entry.Where(blocks.from) == tiers.Tier3 {
		blocks.from++
	}
	return blocks.from
}
