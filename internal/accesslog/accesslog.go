// Package accesslog is the format of server.access_log, and its writer.
package accesslog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"
)

// A Line is one request. It is written as one line of JSON.
type Line struct {
	// Time is when it began.
	Time   time.Time `json:"time"`
	Front  string    `json:"front"`
	Client string    `json:"client,omitempty"`
	User   string    `json:"user,omitempty"`
	Op     string    `json:"op"`
	// Path is origin/key, or a route that begins with a slash.
	Path  string `json:"path,omitempty"`
	Range string `json:"range,omitempty"`
	// Source is the origin/key that a copy reads, and Keys are those of a batch delete that were passed on.
	Source string   `json:"source,omitempty"`
	Keys   []string `json:"keys,omitempty"`
	// Status is that of HTTP. For xroot and the mount it is 0, or the number of the error.
	Status   int   `json:"status"`
	Bytes    int64 `json:"bytes"`
	Received int64 `json:"received_bytes,omitempty"`
	// Size is the file's, if it was opened.
	Size *int64 `json:"size,omitempty"`
	// Tier is the slowest that its bytes came from, if it read any.
	Tier   string  `json:"tier,omitempty"`
	Millis float64 `json:"ms"`
}

// text returns l as it is written. Names are left readable, but no control character gets through.
func (l *Line) text() []byte {
	var encoded bytes.Buffer
	enc := json.NewEncoder(&encoded)
	enc.SetEscapeHTML(false)
	_ = enc.Encode(l) // all of its fields can be
	var out []byte
	for _, c := range encoded.String() {
		if c != '\n' && unicode.IsControl(c) {
			out = fmt.Appendf(out, `\u%04x`, c)
		} else {
			out = utf8.AppendRune(out, c)
		}
	}
	return out
}

const (
	// maxBacklog bounds what waits for a disk that is slow. Beyond it, lines are dropped.
	maxBacklog = 16 << 20
	// gatherFor is how long lines are gathered for one write.
	gatherFor = 20 * time.Millisecond
)

// A Writer appends lines to a file in the background, so no request waits for the
// disk. It opens the file for each batch, so rotating that needs no signal.
type Writer struct {
	path   string
	logger *slog.Logger

	mu      sync.Mutex
	backlog []byte
	dropped int
	// writing is closed once the backlog has been written. It is nil while there is none.
	writing chan struct{}
}

// New returns a writer to the file at path, which it creates.
func New(path string, logger *slog.Logger) (*Writer, error) {
	w := &Writer{path: path, logger: logger}
	return w, w.append(nil)
}

func (w *Writer) append(data []byte) error {
	f, err := os.OpenFile(w.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}

// Add has l written soon.
func (w *Writer) Add(l *Line) {
	text := l.text()
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.backlog) > maxBacklog {
		w.dropped++
		return
	}
	w.backlog = append(w.backlog, text...)
	if w.writing == nil {
		w.writing = make(chan struct{})
		go w.write()
	}
}

func (w *Writer) write() {
	for warned := false; ; {
		time.Sleep(gatherFor)
		batch, dropped := w.take()
		if batch == nil {
			return
		}
		err := w.append(batch)
		if err != nil && !warned {
			w.logger.Warn("cannot write the access log, so lines are lost", "error", err)
		} else if dropped > 0 {
			w.logger.Warn("the access log's disk is too slow, so lines are lost", "lines", dropped)
		}
		warned = err != nil
	}
}

// take returns the backlog. If there is none, it ends the writing.
func (w *Writer) take() (batch []byte, dropped int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	batch, dropped, w.backlog, w.dropped = w.backlog, w.dropped, nil, 0
	if batch == nil {
		close(w.writing)
		w.writing = nil
	}
	return batch, dropped
}

// Flush waits a little for the lines that have been added to be written.
func (w *Writer) Flush() {
	w.mu.Lock()
	writing := w.writing
	w.mu.Unlock()
	if writing != nil {
		select {
		case <-writing:
		case <-time.After(5 * time.Second):
		}
	}
}
