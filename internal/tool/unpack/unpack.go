// Package unpack opens the compressed files that logs and traces come in.
package unpack

import (
	"bufio"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"io"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// NewReader returns what r holds if it is packed with gzip, zstd or bzip2, and otherwise r's own bytes.
func NewReader(r io.Reader) (io.Reader, error) {
	in := bufio.NewReader(r)
	head, _ := in.Peek(10)
	switch magic := string(head); {
	case strings.HasPrefix(magic, "\x1f\x8b\x08"):
		return gzip.NewReader(in)
	case strings.HasPrefix(magic, "\x28\xb5\x2f\xfd"):
		return zstd.NewReader(in, zstd.WithDecoderConcurrency(1)) // which starts no goroutine, and so needs no closing
	case strings.HasPrefix(magic, "BZh") && strings.HasSuffix(magic, "1AY&SY"):
		return bzip2.NewReader(in), nil
	case strings.HasPrefix(magic, "\xfd7zXZ"):
		return nil, errors.New("it is packed with xz: unpack it, or give gzip, zstd or bzip2")
	case strings.HasPrefix(magic, "PK\x03\x04"):
		return nil, errors.New("it is a zip archive or a workbook: unpack it, or save it as CSV")
	}
	return in, nil
}
