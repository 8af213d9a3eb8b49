package web

import (
	"io"
	"net/http"
	"time"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/meter"
)

// The limits that have no key. docs/http-and-commands.md states them.
const (
	// MaxPath bounds the length of a request's path.
	MaxPath   = 4096
	maxHeader = 32 << 10

	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
)

// progressStep is the least that counts as progress on an embedder's server, whose connections are not ours to watch.
const progressStep = 32 << 10

// A patientWriter gives the client a time limit for each piece of a body, and none for the whole.
type patientWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
	traffic *meter.Front
	// watched is set if the connection is a [front.Conn], which limits its writes by itself.
	watched bool
}

// Attend applies stall_timeout to both bodies of a request, and counts it in traffic.
func Attend(w http.ResponseWriter, r *http.Request, set *front.Settings, traffic *meter.Front) http.ResponseWriter {
	p := &patientWriter{w, http.NewResponseController(w), set.Patience(), traffic, front.ConnOf(r.Context()) != nil}
	traffic.Requests.Add(1)
	if r.ContentLength != 0 {
		_ = p.control.SetReadDeadline(time.Now().Add(p.timeout)) // the server drains a body that is not read
		r.Body = patientReader{r.Body, p}
	}
	return p
}

func (p *patientWriter) Unwrap() http.ResponseWriter { return p.ResponseWriter }

func (p *patientWriter) Write(b []byte) (n int, err error) {
	for n < len(b) && err == nil {
		piece := b[n:]
		if !p.watched {
			piece = piece[:min(len(piece), progressStep)]
			_ = p.control.SetWriteDeadline(time.Now().Add(p.timeout))
		}
		var m int
		m, err = p.ResponseWriter.Write(piece)
		n += m
	}
	p.traffic.SentBytes.Add(int64(n))
	return n, err
}

func (p *patientWriter) WriteHeader(status int) {
	if status >= http.StatusInternalServerError && status != http.StatusNotImplemented {
		p.traffic.Errors.Add(1)
	} else if status >= http.StatusBadRequest {
		p.traffic.Refusals.Add(1)
	}
	p.ResponseWriter.WriteHeader(status)
}

type patientReader struct {
	io.ReadCloser
	p *patientWriter
}

func (r patientReader) Read(b []byte) (int, error) {
	_ = r.p.control.SetReadDeadline(time.Now().Add(r.p.timeout))
	n, err := r.ReadCloser.Read(b)
	r.p.traffic.ReceivedBytes.Add(int64(n))
	if err == io.EOF {
		_ = r.p.control.SetReadDeadline(time.Time{}) // else it would cancel the request
	}
	return n, err
}

// ClaimOf returns that of r, a request for origin/key. t is that file, or empty.
func ClaimOf(r *http.Request, path string, t front.Target) front.Claim {
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	return front.NewClaim(front.ConnOf(r.Context()), path, reads && t.Has(CachedFor(r)))
}
