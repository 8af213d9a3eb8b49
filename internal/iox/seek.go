package iox

import (
	"fmt"
	"io"
	"io/fs"
	"math"
)

// Seek returns where an [io.Seeker] that is at pos, in a file of that size, goes to.
func Seek(pos, size, offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekStart:
		pos = 0
	case io.SeekCurrent:
	case io.SeekEnd:
		pos = size
	default:
		return 0, fmt.Errorf("%w: whence %d", fs.ErrInvalid, whence)
	}
	if offset < -pos || offset > math.MaxInt64-pos {
		return 0, fmt.Errorf("%w: offset %d from %d is outside any file", fs.ErrInvalid, offset, pos)
	}
	return pos + offset, nil
}
