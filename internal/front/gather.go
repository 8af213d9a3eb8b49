package front

import (
	"cmp"
	"io"
	"net"
	"sync"
)

const (
	// maxRecord is the most that a TLS record holds.
	maxRecord = 16 << 10
	// maxGathered bounds the memory that a client which reads nothing can tie up.
	maxGathered = 16 * maxRecord
)

// A gathering collects what is written to a connection. crypto/tls would make a system call for each record.
type gathering struct {
	// mu is never held while sending, so that closing the TLS connection does not wait for a stalled client.
	mu      sync.Mutex
	records *[]byte // nil while writes go straight out
}

var recordBuffers = sync.Pool{New: func() any { return new([]byte) }}

// add reports whether it took p.
func (g *gathering) add(p []byte) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.records != nil {
		*g.records = append(*g.records, p...)
	}
	return g.records != nil
}

func (g *gathering) begin() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.records = recordBuffers.Get().(*[]byte)
	*g.records = (*g.records)[:0]
}

// after returns what has been collected beyond the bytes that are done. If that is nothing, the gathering ends.
func (g *gathering) after(done int) []byte {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(*g.records) > done {
		return (*g.records)[done:]
	}
	recordBuffers.Put(g.records)
	g.records = nil
	return nil
}

// SendOver writes head, which may be empty, and body to w, which leads through TLS to c. It sends
// many records in each system call, and returns how much of body has gone. Calls must not overlap.
func (c *Conn) SendOver(w io.Writer, head, body []byte) (sent int, err error) {
	for len(head) > 0 || sent < len(body) {
		piece := body[sent:min(len(body), sent+maxGathered)]
		c.gathering.begin()
		err = writeJoined(w, head, piece)
		if err = cmp.Or(c.flush(), err); err != nil {
			break
		}
		head, sent = nil, sent+len(piece)
	}
	return sent, err
}

// writeJoined has head share a record with the start of body.
func writeJoined(w io.Writer, head, body []byte) error {
	if len(head) > 0 {
		first, n := recordBuffers.Get().(*[]byte), min(len(body), max(maxRecord-len(head), 0))
		defer recordBuffers.Put(first)
		*first, body = append(append((*first)[:0], head...), body[:n]...), body[n:]
		if _, err := w.Write(*first); err != nil {
			return err
		}
	}
	_, err := w.Write(body)
	return err
}

// flush sends what has been gathered, with whatever TLS adds of its own meanwhile.
func (c *Conn) flush() (err error) {
	for done := 0; ; {
		p := c.gathering.after(done)
		if p == nil {
			return err
		}
		done += len(p)
		if _, sendErr := c.Send(&net.Buffers{p}); sendErr != nil {
			err = cmp.Or(err, sendErr)
			_ = c.Close() // TLS does not know that it has lost records
		}
	}
}
