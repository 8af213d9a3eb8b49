package server

import (
	"io"
	"net/http"
	"time"

	"github.com/tiercache/tiercache/internal/front"
)

// The limits that have no key. docs/http-and-commands.md states them.
const (
	maxHeader    = 32 << 10
	maxPath      = 4096
	maxRanges    = 64
	maxAdminBody = 8 << 20

	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
)

// A patientWriter gives the client a time limit for each piece of a reply, and
// none for the whole. A piece is at most a block, which is held meanwhile.
type patientWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
}

// patiently applies stall_timeout to both bodies of a request.
func patiently(w http.ResponseWriter, r *http.Request, set *front.Settings) http.ResponseWriter {
	p := &patientWriter{w, http.NewResponseController(w), set.Patience()}
	if r.ContentLength != 0 {
		_ = p.control.SetReadDeadline(time.Now().Add(p.timeout)) // the server drains a body that is not read
		r.Body = patientReader{r.Body, p}
	}
	return p
}

func (p *patientWriter) Unwrap() http.ResponseWriter { return p.ResponseWriter }

func (p *patientWriter) Write(b []byte) (int, error) {
	_ = p.control.SetWriteDeadline(time.Now().Add(p.timeout))
	return p.ResponseWriter.Write(b)
}

type patientReader struct {
	io.ReadCloser
	p *patientWriter
}

func (r patientReader) Read(b []byte) (int, error) {
	_ = r.p.control.SetReadDeadline(time.Now().Add(r.p.timeout))
	n, err := r.ReadCloser.Read(b)
	if err == io.EOF {
		_ = r.p.control.SetReadDeadline(time.Time{}) // else it would cancel the request
	}
	return n, err
}
