package fetch

import (
	"cmp"
	"context"
	"slices"

	"github.com/tiercache/tiercache/tiers"
)

// A Range is a buffer, which is not empty, and the offset to fill it from.
type Range struct {
	Data []byte
	Off  int64
}

func (r Range) span() span { return span{r.Off, r.Off + int64(len(r.Data))} }

// ReadRanges fills each range, all of which lie within the file. It fetches what
// they miss in parallel, and adjacent blocks together. It reorders ranges.
func (h *File) ReadRanges(ctx context.Context, ranges []Range) error {
	if err := h.Prepare(ctx); err != nil {
		return err
	}
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Off, b.Off) })
	r := h.newReader(ctx)
	defer r.release()
	for len(ranges) > 0 {
		runs, n := h.missingRuns(ranges)
		for _, run := range runs {
			decision, err := r.admit()
			if err == nil {
				err = r.join(run, decision)
			}
			if err != nil {
				return err
			}
		}
		for _, rg := range ranges[:n] {
			if _, err := r.read(rg.Data, rg.Off); err != nil {
				return err
			}
		}
		r.release()
		ranges = ranges[n:]
	}
	return nil
}

// missingRuns returns a batch of the blocks that the first n of ranges miss.
func (h *File) missingRuns(ranges []Range) (runs []span, n int) {
	room := h.f.batch()
	for ; n < len(ranges) && room > 0; n++ {
		blocks := h.f.blocks(ranges[n].span())
		for i := blocks.from; i < blocks.to && room > 0; i++ {
			last := len(runs) - 1
			switch {
			case (last >= 0 && i < runs[last].to) || h.entry.Where(i) != tiers.Tier3:
				continue
			case last >= 0 && i == runs[last].to:
				runs[last].to++
			default:
				runs = append(runs, span{i, i + 1})
			}
			room--
		}
	}
	return runs, n
}
