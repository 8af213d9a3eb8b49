package sigv4

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"strconv"
	"strings"
)

const (
	// maxLine bounds the line that begins a chunk, and each of the trailer. A chunk's data
	// is never held, so it may have any length.
	maxLine         = 4 << 10
	maxTrailerLines = 16
)

// chunks decodes aws-chunked. A chunk's signature is checked after its data has been
// read, so nothing may be relied on before [io.EOF].
type chunks struct {
	in         *bufio.Reader
	hasTrailer bool
	trailer    http.Header // set at the end

	// signer is nil if signatures are not checked.
	signer              *Signature
	previous, signature string
	sum                 hash.Hash

	left  int64 // of the present chunk
	begun bool
}

var emptySum = fmt.Sprintf("%x", sha256.Sum256(nil))

var errFraming = bad("InvalidRequest", "the body is not well-formed aws-chunked")

func (c *chunks) Read(p []byte) (n int, err error) {
	if c.left == 0 && c.trailer == nil {
		if err := c.next(); err != nil {
			return 0, err
		}
	}
	if c.trailer != nil {
		return 0, io.EOF
	}
	n, err = c.in.Read(p[:min(int64(len(p)), c.left)])
	c.left -= int64(n)
	if c.signer != nil {
		c.sum.Write(p[:n])
	}
	return n, unexpected(err)
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (c *chunks) line() (string, error) {
	line, err := c.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		err = errFraming
	}
	return strings.TrimRight(string(line), "\r\n"), err
}

// next ends the present chunk, and begins another.
func (c *chunks) next() error {
	if c.begun {
		if line, err := c.line(); err != nil {
			return unexpected(err)
		} else if line != "" {
			return errFraming
		} else if err := c.verify(); err != nil {
			return err
		}
	}
	line, err := c.line()
	if err != nil {
		return unexpected(err)
	}
	size, extension, _ := strings.Cut(line, ";")
	n, err := strconv.ParseUint(size, 16, 62)
	if err != nil {
		return errFraming
	}
	c.begun, c.left, c.signature = true, int64(n), strings.TrimPrefix(extension, "chunk-signature=")
	if n > 0 {
		return nil
	} else if err := c.verify(); err != nil {
		return err
	}
	return c.readTrailer()
}

func (c *chunks) verify() error {
	if c.signer == nil {
		return nil
	} else if !c.signer.matches(c.signature, algorithm+"-PAYLOAD", [sha256.Size]byte(c.sum.Sum(nil)), c.previous, emptySum) {
		return errMismatch
	}
	c.previous = c.signature
	c.sum.Reset()
	return nil
}

// readTrailer reads to the end of the body. Clients differ in where they put empty lines.
func (c *chunks) readTrailer() error {
	trailer, signed, signature := http.Header{}, "", ""
	for i := 0; ; i++ {
		line, err := c.line()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		switch name, value, isField := strings.Cut(line, ":"); {
		case i > maxTrailerLines || (line != "" && (!isField || !c.hasTrailer)):
			return errFraming
		case strings.EqualFold(name, "x-amz-trailer-signature"):
			signature = strings.TrimSpace(value)
		case isField:
			trailer.Set(name, strings.TrimSpace(value))
			signed += strings.ToLower(name) + ":" + strings.TrimSpace(value) + "\n"
		}
		if err != nil {
			break
		}
	}
	if c.signer != nil && signed != "" && !c.signer.matches(signature, algorithm+"-TRAILER", sha256.Sum256([]byte(signed)), c.previous) {
		return errMismatch
	}
	c.trailer = trailer
	return nil
}
