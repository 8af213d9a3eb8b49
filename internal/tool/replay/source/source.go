// Package source is an origin whose files are computed from their names, so it
// needs no storage and every byte of it can be checked. It speaks HTTP, and the
// read side of S3 with any bucket and credentials.
package source

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// StatsPath is where a source gives its [Stats].
const StatsPath = "/_stats"

// Options makes a source slow or faulty. The zero value is neither.
type Options struct {
	Latency time.Duration
	// Bandwidth is in bytes a second for each request.
	Bandwidth int64
	// Each of these is the share of requests that get a 503, break off, or have one byte flipped.
	ErrorRate, BreakRate, CorruptRate float64
	// Every StallEvery-th request waits StallFor before it is answered.
	StallEvery int64
	StallFor   time.Duration
	Seed       uint64
}

// Stats counts what a source has been asked for, and the bytes of files that it has sent.
type Stats struct {
	Requests int64 `json:"requests"`
	Bytes    int64 `json:"bytes"`
}

// A Source is an [http.Handler].
type Source struct {
	Options
	requests, bytes atomic.Int64
}

// Stats returns the counts so far.
func (s *Source) Stats() Stats { return Stats{s.requests.Load(), s.bytes.Load()} }

// Modified is the time of every file.
var Modified = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

func s3Error(w http.ResponseWriter, status int, code, message string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>\n", code, message)
}

func (s *Source) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == StatsPath {
		_ = json.NewEncoder(w).Encode(s.Stats())
		return
	}
	n := s.requests.Add(1)
	random, delay := rand.New(rand.NewPCG(s.Seed, uint64(n)*0x9e3779b97f4a7c15)), s.Latency
	if s.StallEvery > 0 && n%s.StallEvery == 0 {
		delay += s.StallFor
	}
	select {
	case <-time.After(delay):
	case <-r.Context().Done():
		return
	}
	f, exists := Parse(r.URL.Path)
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		s3Error(w, http.StatusMethodNotAllowed, "MethodNotAllowed", "The source is read-only.")
	case random.Float64() < s.ErrorRate:
		s3Error(w, http.StatusServiceUnavailable, "SlowDown", "This fault was asked for.")
	case r.URL.Query().Has("list-type"): // there is no end to its files, so it lists none
		fmt.Fprintln(w, "<ListBucketResult><IsTruncated>false</IsTruncated><KeyCount>0</KeyCount></ListBucketResult>")
	case !exists:
		s3Error(w, http.StatusNotFound, "NoSuchKey", "A key ends in NAME_SIZE_NUMBER.")
	default:
		w.Header().Set("ETag", f.ETag())
		w.Header().Set("Content-Type", "application/octet-stream")
		http.ServeContent(&sender{w, s, random}, r, "", Modified, io.NewSectionReader(f, 0, f.Size))
	}
}

// A sender applies the source's options to one body.
type sender struct {
	http.ResponseWriter
	source *Source
	random *rand.Rand
}

var buffers = sync.Pool{New: func() any { return new([128 << 10]byte) }}

// ReadFrom is how ServeContent sends every body.
func (w *sender) ReadFrom(body io.Reader) (sent int64, err error) {
	s, began := w.source, time.Now()
	place := func(rate float64) int64 {
		if limited, ok := body.(*io.LimitedReader); ok && limited.N > 0 && w.random.Float64() < rate {
			return w.random.Int64N(limited.N)
		}
		return -1
	}
	breakAt, flipAt := place(s.BreakRate), place(s.CorruptRate)
	buf := buffers.Get().(*[128 << 10]byte)
	defer buffers.Put(buf)
	for {
		n, err := body.Read(buf[:])
		if n == 0 && err != nil {
			return sent, nil
		}
		if i := flipAt - sent; i >= 0 && i < int64(n) {
			buf[i] ^= 0xff
		}
		if breakAt >= 0 {
			n = int(min(int64(n), breakAt-sent))
		}
		if s.Bandwidth > 0 { // a piece leaves when its middle is due
			time.Sleep(time.Duration(float64(sent+int64(n)/2)/float64(s.Bandwidth)*1e9) - time.Since(began))
		}
		s.bytes.Add(int64(n))
		if _, err := w.Write(buf[:n]); err != nil {
			return sent, err
		}
		sent += int64(n)
		if sent == breakAt {
			_ = http.NewResponseController(w.ResponseWriter).Flush()
			panic(http.ErrAbortHandler)
		}
	}
}
