package s3

import (
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/s3x"
)

// A relayedBody is a client's body on its way to the origin. The transport may
// go on reading it after the origin has answered.
type relayedBody struct {
	sent *atomic.Int64
	// fault is what was wrong with it, and begun is set once the client has been asked for it.
	fault atomic.Pointer[s3x.Error]
	begun atomic.Bool

	// mu is held for a whole read, which may wait for the client.
	mu      sync.Mutex
	body    *sigv4.Body
	tee     func([]byte) // may be nil
	stopped bool
}

// newRelayedBody makes body that of req. tee is as for [call.write].
func (c *call) newRelayedBody(body *sigv4.Body, req *s3x.Request, tee func(int64) func([]byte)) *relayedBody {
	b := &relayedBody{body: body, sent: &c.shard.Counters().UploadedBytes}
	if tee != nil {
		b.tee = tee(body.Length)
	}
	req.Body, req.Length, req.Trailer, req.Checksum = b, body.Length, body.Trailer, b.checksum
	req.ChunkedEncoding = c.r.Header["Content-Encoding"]
	if sum := c.r.Header.Get("X-Amz-Content-Sha256"); len(sum) == 2*sha256.Size { // so that the origin checks it too
		req.Header.Set("X-Amz-Content-Sha256", sum)
	}
	if c.r.Header.Get("Expect") != "" && body.Length > 0 {
		req.Header.Set("Expect", "100-continue")
	}
	return b
}

func (b *relayedBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stopped {
		return 0, fs.ErrClosed
	}
	b.begun.Store(true)
	n, err := b.body.Read(p)
	b.sent.Add(int64(n))
	if b.tee != nil {
		b.tee(p[:n])
	}
	if fault, ok := errors.AsType[*s3x.Error](err); ok {
		b.fault.Store(fault)
	}
	return n, err
}

func (b *relayedBody) checksum() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.body.Checksum()
}

// stop takes the body from the transport.
func (b *relayedBody) stop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stopped = true
}

// finish comes after the reply. A client that is still sending would not hear that if its connection were closed now.
func (b *relayedBody) finish(w http.ResponseWriter) {
	if b.begun.Load() {
		_ = http.NewResponseController(w).Flush()
	}
	b.stop()
	if b.begun.Load() {
		b.mu.Lock()
		defer b.mu.Unlock()
		_, _ = io.Copy(io.Discard, b.body)
	}
}
