package s3store

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/s3x"
)

// chunkSize is that of the chunks that we send. Only they can be followed by a checksum.
const chunkSize = 64 << 10

// A chunkedBody is data as aws-chunked, with its checksum in a trailer.
type chunkedBody struct {
	data    s3x.Request
	left    int64
	pending bytes.Buffer // what is left of a chunk
}

// withTrailer returns r with its body in chunks, and its checksum after them.
func withTrailer(r s3x.Request) s3x.Request {
	if r.Length == 0 {
		r.Header.Set(r.Trailer, r.Checksum())
		return r
	}
	body := &chunkedBody{data: r, left: r.Length}
	if r.ChunkedEncoding != nil {
		r.Header["Content-Encoding"] = r.ChunkedEncoding
	}
	r.Header.Set("X-Amz-Content-Sha256", s3x.UnsignedChunks)
	r.Header.Set("X-Amz-Decoded-Content-Length", strconv.FormatInt(r.Length, 10))
	r.Header.Set("X-Amz-Trailer", strings.ToLower(r.Trailer))
	framed := func(n int64) int64 { return int64(len(strconv.FormatInt(n, 16))) + n + 4 }
	length := r.Length/chunkSize*framed(chunkSize) + int64(len(body.trailer()))
	if rest := r.Length % chunkSize; rest > 0 {
		length += framed(rest)
	}
	r.Body, r.Length = body, length
	return r
}

func (b *chunkedBody) trailer() string {
	return "0\r\n" + strings.ToLower(b.data.Trailer) + ":" + b.data.Checksum() + "\r\n\r\n"
}

func (b *chunkedBody) Read(p []byte) (int, error) {
	if n := min(b.left, chunkSize); n > 0 && b.pending.Len() == 0 {
		fmt.Fprintf(&b.pending, "%x\r\n", n)
		if _, err := io.CopyN(&b.pending, b.data.Body, n); err != nil {
			return 0, err
		}
		b.pending.WriteString("\r\n")
		b.left -= n
		if b.left == 0 {
			b.pending.WriteString(b.trailer())
		}
	}
	return b.pending.Read(p)
}

// A cutBody ends its connection with a reset if it is not sent whole. Some servers
// take an orderly close for the end of the body, and store what they have.
type cutBody struct {
	io.Reader
	left atomic.Int64
	conn atomic.Pointer[httpx.Conn]
}

// resetIfCut returns the context and the body to send a request with.
func resetIfCut(ctx context.Context, body io.Reader, length int64) (context.Context, io.Reader) {
	b := &cutBody{Reader: body}
	b.left.Store(length)
	after, cancel := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() {
		b.reset()
		cancel()
	})
	return httptrace.WithClientTrace(after, &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		if secure, ok := got.Conn.(*tls.Conn); ok {
			got.Conn = secure.NetConn()
		}
		if conn, ok := got.Conn.(*httpx.Conn); ok {
			_ = conn.SetLinger(0) // also if this process is killed
			b.conn.Store(conn)
		}
	}}), b
}

func (b *cutBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	b.left.Add(-int64(n))
	if err != nil {
		b.reset()
	}
	return n, err
}

// reset leaves alone a connection that has had all of the body, and so may be another request's by now.
func (b *cutBody) reset() {
	if conn := b.conn.Load(); conn != nil && b.left.Load() > 0 {
		_ = conn.Close()
	}
}
