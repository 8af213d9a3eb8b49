package fetch

import (
	"context"

	"github.com/tiercache/tiercache/tiers"
)

// Probe waits for the origin's answer to each download that bytes [off, end) depend on, and starts the first
// that is not under way. A caller that cannot take back what it has sent so learns in time that the
// version is gone. With reading set, the caller reads from off before it sends anything.
func (h *File) Probe(ctx context.Context, off, end int64, reading bool) error {
	blocks := h.f.blocks(span{off, end})
	if off >= end || (reading && blocks.to-blocks.from == 1) {
		return nil
	}
	probes := h.firstOfEachDownload(blocks)
	if len(probes) == 0 || (reading && len(probes) == 1 && probes[0] == blocks.from) {
		return nil
	}
	if err := h.Prepare(ctx); err != nil {
		return err
	}
	r := reader{File: h, ctx: ctx}
	defer r.release()
	for _, block := range probes {
		if _, err := r.read(make([]byte, 1), block*h.f.blockSize); err != nil {
			return err
		}
	}
	return nil
}

// firstOfEachDownload returns the first of blocks that each download brings, up to and with the first that none does.
func (h *File) firstOfEachDownload(blocks span) (first []int64) {
	var last *download
	for i := h.firstMissing(blocks); i < blocks.to; i = h.firstMissing(span{i + 1, blocks.to}) {
		h.f.mu.Lock()
		fl := h.f.mu.flights[blockKey{h.entry, i}]
		h.f.mu.Unlock()
		if fl == nil && h.entry.Where(i) == tiers.Tier3 {
			return append(first, i)
		}
		if fl != nil && fl.download != last {
			first, last = append(first, i), fl.download
		}
	}
	return first
}
