package web

import (
	"cmp"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/meter"
)

// progressStep is the least that counts as progress on an embedder's server, whose connections are not ours to watch.
const progressStep = 32 << 10

// An Exchange is one request and its reply. It gives the client stall_timeout for each
// piece of either body, and no limit for the whole. It also counts and logs the request.
type Exchange struct {
	http.ResponseWriter
	// Request is the one to serve.
	Request *http.Request
	Record  front.Record

	control *http.ResponseController
	timeout time.Duration
	traffic *meter.Front
	// conn limits its writes by itself. It is nil on an embedder's server.
	conn *front.Conn
	// A relay reads the request's body on another goroutine.
	received atomic.Int64
	unread   atomic.Bool
}

// Attend begins the exchange for r, on the front called name. The caller must call End.
func Attend(w http.ResponseWriter, r *http.Request, set *front.Settings, name string, traffic *meter.Front) *Exchange {
	conn := front.ConnOf(r.Context())
	x := &Exchange{ResponseWriter: w, control: http.NewResponseController(w), timeout: set.Patience(), traffic: traffic, conn: conn}
	// net/http looks at its own request's body to learn that the client still awaits a 100 Continue.
	x.Request = r.WithContext(x.Record.Begin(r.Context(), set, name, conn))
	describe(&x.Record, r, set)
	traffic.Requests.Add(1)
	if r.ContentLength != 0 {
		_ = x.control.SetReadDeadline(time.Now().Add(x.timeout)) // the server drains a body that is not read
		x.unread.Store(true)
		x.Request.Body = patientReader{r.Body, x}
	}
	return x
}

// describe fills in what any HTTP request shows.
func describe(record *front.Record, r *http.Request, set *front.Settings) {
	if record.On() {
		record.Op, record.Path, record.Range, record.Client = r.Method, r.URL.Path, r.Header.Get("Range"), r.RemoteAddr
		record.Identify(set, BearerToken(r), r.TLS)
	}
}

// BearerToken returns that of r, or "".
func BearerToken(r *http.Request) string {
	if scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(secret)
	}
	return ""
}

// End logs the request.
func (x *Exchange) End() {
	x.Record.Status, x.Record.Received = cmp.Or(x.Record.Status, http.StatusOK), x.received.Load()
	if x.Request.Method == http.MethodHead {
		x.Record.Bytes = 0
	}
	x.Record.End()
}

// Unwrap is for [http.ResponseController].
func (x *Exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

func (x *Exchange) Write(b []byte) (n int, err error) {
	switch {
	case x.conn == nil:
		for n < len(b) && err == nil {
			_ = x.control.SetWriteDeadline(time.Now().Add(x.timeout))
			var m int
			m, err = x.ResponseWriter.Write(b[n:min(len(b), n+progressStep)])
			n += m
		}
	case x.Request.TLS != nil:
		n, err = x.conn.SendOver(x.ResponseWriter, nil, b)
	case len(b) > 0:
		n, err = x.ResponseWriter.Write(b)
	}
	x.traffic.SentBytes.Add(int64(n))
	x.Record.Bytes += int64(n)
	return n, err
}

// WriteHeader implements [http.ResponseWriter].
func (x *Exchange) WriteHeader(status int) {
	if status >= http.StatusInternalServerError && status != http.StatusNotImplemented {
		x.traffic.Errors.Add(1)
	} else if status >= http.StatusBadRequest {
		x.traffic.Refusals.Add(1)
	}
	if status >= http.StatusBadRequest && x.unread.Load() && x.Request.ProtoMajor == 1 {
		x.Header().Set("Connection", "close") // or net/http would first wait for the body
	}
	x.Record.Status = status
	x.ResponseWriter.WriteHeader(status)
}

type patientReader struct {
	io.ReadCloser
	x *Exchange
}

func (r patientReader) Read(b []byte) (int, error) {
	x := r.x
	_ = x.control.SetReadDeadline(time.Now().Add(x.timeout))
	n, err := r.ReadCloser.Read(b)
	x.traffic.ReceivedBytes.Add(int64(n))
	x.received.Add(int64(n))
	if err == io.EOF {
		x.unread.Store(false)
		_ = x.control.SetReadDeadline(time.Time{}) // else it would cancel the request
	}
	return n, err
}
