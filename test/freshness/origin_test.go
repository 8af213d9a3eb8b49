// Package freshness_test checks that reads are current, through every front and on two nodes.
package freshness_test

import (
	"bytes"
	"encoding/binary"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestMain(m *testing.M) {
	kit.Isolate()
	m.Run()
}

const (
	block    = 32 << 10
	fileSize = 3 * block
	// absent is the value of a key that has no object.
	absent value = 0
)

// A value is a file's content: its number, over and over, so that any part of it tells which it is.
type value uint64

func (v value) bytes() []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(v)), fileSize/8)
}

// valueOf returns the value that data is part of, and false if it is part of none.
func valueOf(data []byte) (value, bool) {
	if len(data) < 8 {
		return absent, false
	}
	v := value(binary.BigEndian.Uint64(data))
	return v, bytes.HasPrefix(v.bytes(), data)
}

// A moment orders events, also those at one time of the fake clock.
type moment struct {
	tick int
	time time.Time
}

// A state is what a key had at the origin from some moment on.
type state struct {
	value value
	from  moment
}

// An origin is an S3 server that is slow at random, fails now and then, and records the order of all changes.
type origin struct {
	s3 http.Handler

	mu      sync.Mutex
	random  *rand.Rand
	ticks   int
	history map[string][]state
	// Requests fail until downUntil. lastFault is when one last did.
	downUntil time.Time
	lastFault moment
}

func newOrigin(t *testing.T, seed uint64) *origin {
	backend := s3mem.New()
	kit.Check(t, backend.CreateBucket("bucket"))
	return &origin{s3: gofakes3.New(backend).Server(), random: rand.New(rand.NewPCG(seed, 0)), history: map[string][]state{}}
}

func (o *origin) now() moment {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.nowLocked()
}

func (o *origin) nowLocked() moment {
	o.ticks++
	return moment{o.ticks, time.Now()}
}

// travel takes as long as a message does. One in twelve is very late.
func (o *origin) travel() {
	o.mu.Lock()
	delay := time.Duration(o.random.IntN(10_000)) * time.Microsecond
	if o.random.IntN(12) == 0 {
		delay *= 150
	}
	o.mu.Unlock()
	time.Sleep(delay)
}

func (o *origin) goDown(d time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.downUntil = time.Now().Add(d)
}

func (o *origin) failsNow() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	down := time.Now().Before(o.downUntil)
	if down {
		o.lastFault = o.nowLocked()
	}
	return down
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	o.travel()
	if o.failsNow() {
		http.Error(w, "<Error><Code>SlowDown</Code></Error>", http.StatusServiceUnavailable)
		return
	}
	reply := o.apply(r, body)
	o.travel()
	if o.failsNow() { // the request has taken effect, and its sender cannot tell
		http.Error(w, "<Error><Code>InternalError</Code></Error>", http.StatusInternalServerError)
		return
	}
	relay(w, reply)
}

func relay(w http.ResponseWriter, reply *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), reply.Header())
	w.WriteHeader(reply.Code)
	_, _ = reply.Body.WriteTo(w)
}

// apply serves r in one instant.
func (o *origin) apply(r *http.Request, body []byte) *httptest.ResponseRecorder {
	o.mu.Lock()
	defer o.mu.Unlock()
	reply := httptest.NewRecorder()
	r.Body = io.NopCloser(bytes.NewReader(body))
	o.s3.ServeHTTP(reply, r)
	if reply.Code/100 == 2 && (r.Method == http.MethodPut || r.Method == http.MethodDelete) {
		key := strings.TrimPrefix(r.URL.Path, "/bucket/")
		v, _ := valueOf(body)
		o.history[key] = append(o.history[key], state{v, o.nowLocked()})
	}
	return reply
}

// set changes key behind every node's back.
func (o *origin) set(key string, v value) {
	if v == absent {
		o.apply(httptest.NewRequest(http.MethodDelete, "/bucket/"+key, nil), nil)
		return
	}
	r := httptest.NewRequest(http.MethodPut, "/bucket/"+key, nil)
	r.Header.Set("Content-Length", strconv.Itoa(fileSize))
	o.apply(r, v.bytes())
}

// first returns the first moment since the one given at which key had v.
func (o *origin) first(key string, v value, since moment) (moment, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	states := append([]state{{value: absent}}, o.history[key]...)
	for i, s := range states {
		if s.value == v && (i == len(states)-1 || states[i+1].from.tick > since.tick) {
			return later(s.from, since), true
		}
	}
	return moment{}, false
}

// at returns a moment just before the first change of key at or after that time.
func (o *origin) at(key string, when time.Time) (m moment) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range o.history[key] {
		if s.from.time.Before(when) {
			m = s.from
		}
	}
	return m
}

// disturbed reports whether key has changed, or the origin has failed, since that moment.
func (o *origin) disturbed(key string, since moment) (changed, failed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	states := o.history[key]
	return len(states) > 0 && states[len(states)-1].from.tick > since.tick, o.lastFault.tick > since.tick
}

func later(a, b moment) moment {
	if a.tick > b.tick {
		return a
	}
	return b
}
