// Package iox has the readers that the stores and the miss path share.
package iox

import (
	"errors"
	"io"
)

// Slice returns the n bytes of r that follow its first skip, trusting r for no
// more than have bytes in all. If r ends sooner, the error is
// [io.ErrUnexpectedEOF].
//
// While it skips, Read returns 0 and no error, so that a caller that watches
// for stalls sees the progress.
func Slice(r io.ReadCloser, skip, n, have int64) io.ReadCloser {
	return &slice{ReadCloser: r, skip: skip, want: n, have: have - skip}
}

type slice struct {
	io.ReadCloser
	skip, want, have int64
}

func (s *slice) Read(p []byte) (n int, err error) {
	switch {
	case s.want == 0:
		return 0, io.EOF
	case s.have <= 0:
		return 0, io.ErrUnexpectedEOF
	case s.skip > 0:
		var skipped int64
		skipped, err = io.CopyN(io.Discard, s.ReadCloser, min(s.skip, 64<<10))
		s.skip -= skipped
	default:
		n, err = s.ReadCloser.Read(p[:min(int64(len(p)), s.want, s.have)])
		s.want -= int64(n)
		s.have -= int64(n)
	}
	if errors.Is(err, io.EOF) && s.want > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
