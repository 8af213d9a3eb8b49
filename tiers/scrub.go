package tiers

import (
	"io/fs"
	"iter"
	"slices"
)

// Scrub reads each block of tier2 from disk, and yields it with what is wrong
// with it, or nil. With drop set, it evicts those that fail. For a block that is
// a hole, as when a crash came between its eviction and the saving of that, the
// error matches [fs.ErrNotExist].
func (t *Table) Scrub(drop bool) iter.Seq2[Block, error] {
	return func(yield func(Block, error) bool) {
		buf := make([]byte, t.opts.BlockSize)
		for _, e := range t.Within(Name{}) {
			for b := range e.Blocks(0) {
				if !yield(b, b.scrub(buf, drop)) {
					return
				}
			}
		}
	}
}

func (b Block) scrub(buf []byte, drop bool) error {
	c, ok := b.entry.acquire(int64(b.index))
	if !ok {
		return nil
	}
	defer c.release()
	src, buf := c.source(), buf[:c.len()]
	err := src.FillWaiting(buf, src.start)
	if err == nil {
		if err = c.entry.Check(c.offset(), buf); err != nil && !slices.ContainsFunc(buf, func(c byte) bool { return c != 0 }) {
			err = errHole
		}
	}
	if err != nil && drop {
		c.fail(err)
	}
	return err
}

var errHole = holeError{}

type holeError struct{}

func (holeError) Error() string        { return "the block reads as zeros" }
func (holeError) Is(target error) bool { return target == fs.ErrNotExist }
