package s3

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/s3x"
)

// chunkSize is that of the chunks that we send. Only they can be followed by a checksum.
const chunkSize = 64 << 10

// An upload is a client's body on its way to the origin. The transport may
// go on reading it after the origin has answered.
type upload struct {
	body     *sigv4.Body
	sent     *atomic.Int64
	progress func()

	mu      sync.Mutex
	begun   bool
	err     error
	pending bytes.Buffer // what is left of a chunk
	left    int64
}

// newUpload makes body that of req.
func (c *call) newUpload(body *sigv4.Body, req *s3x.Request) *upload {
	up := &upload{body: body, sent: &c.shard.Counters().UploadedBytes, left: body.Length}
	req.Body, req.Length = up, body.Length
	if sum := c.r.Header.Get("X-Amz-Content-Sha256"); len(sum) == 2*sha256.Size { // so that the origin checks it too
		req.Header.Set("X-Amz-Content-Sha256", sum)
	}
	if c.r.Header.Get("Expect") != "" && body.Length > 0 {
		req.Header.Set("Expect", "100-continue")
	}
	if body.Trailer != "" && body.Length == 0 {
		req.Header.Set(body.Trailer, body.Checksum())
	} else if body.Trailer != "" {
		framed := func(n int64) int64 { return int64(len(strconv.FormatInt(n, 16))) + n + 4 }
		req.Length = body.Length/chunkSize*framed(chunkSize) + int64(len(up.trailer()))
		if rest := body.Length % chunkSize; rest > 0 {
			req.Length += framed(rest)
		}
		if encoding := c.r.Header["Content-Encoding"]; encoding != nil { // with its aws-chunked
			req.Header["Content-Encoding"] = encoding
		}
		req.Header.Set("X-Amz-Content-Sha256", s3x.UnsignedChunks)
		req.Header.Set("X-Amz-Decoded-Content-Length", strconv.FormatInt(body.Length, 10))
		req.Header.Set("X-Amz-Trailer", strings.ToLower(body.Trailer))
	}
	return up
}

func (u *upload) trailer() string {
	return "0\r\n" + strings.ToLower(u.body.Trailer) + ":" + u.body.Checksum() + "\r\n\r\n"
}

func (u *upload) Read(p []byte) (n int, err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.err != nil {
		return 0, u.err
	}
	u.begun = true
	u.progress()
	if u.body.Trailer == "" {
		n, u.err = u.body.Read(p)
	} else {
		u.err = u.frame()
		if u.err == nil {
			n, u.err = u.pending.Read(p)
		}
	}
	u.sent.Add(int64(n))
	return n, u.err
}

// frame makes the next chunk, if the last has gone.
func (u *upload) frame() error {
	n := min(u.left, chunkSize)
	if n == 0 || u.pending.Len() > 0 {
		return nil
	}
	fmt.Fprintf(&u.pending, "%x\r\n", n)
	if _, err := io.CopyN(&u.pending, u.body, n); err != nil {
		return err
	}
	u.pending.WriteString("\r\n")
	u.left -= n
	if u.left == 0 {
		u.pending.WriteString(u.trailer())
	}
	return nil
}

// end takes the body from the transport, and returns what was wrong with it.
func (u *upload) end() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	fault, _ := errors.AsType[*s3x.Error](u.err)
	u.err = fs.ErrClosed
	if fault != nil {
		return fault
	}
	if u.begun { // a client that is still sending would not hear the answer
		_, _ = io.Copy(io.Discard, u.body)
	}
	return nil
}
