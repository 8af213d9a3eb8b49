package server

import (
	"bytes"
	"cmp"
	"net/http"
	"strconv"
)

// A measured reply is held back until it is whole, so that it has a length and no
// client can take part of it for all. One that is flushed is a stream, and says itself where it ends.
type measured struct {
	http.ResponseWriter
	status    int
	body      bytes.Buffer
	streaming bool
}

func (m *measured) Unwrap() http.ResponseWriter { return m.ResponseWriter }

func (m *measured) WriteHeader(status int) { m.status = cmp.Or(m.status, status) }

func (m *measured) Write(p []byte) (int, error) {
	if m.streaming {
		return m.ResponseWriter.Write(p)
	}
	return m.body.Write(p)
}

// FlushError is what [http.ResponseController] calls.
func (m *measured) FlushError() error {
	m.send()
	return http.NewResponseController(m.ResponseWriter).Flush()
}

func (m *measured) send() {
	if !m.streaming {
		m.streaming = true
		m.ResponseWriter.WriteHeader(cmp.Or(m.status, http.StatusOK))
		_, _ = m.body.WriteTo(m.ResponseWriter)
	}
}

func (m *measured) finish() {
	if !m.streaming && m.body.Len() > 0 {
		m.Header().Set("Content-Length", strconv.Itoa(m.body.Len()))
	}
	m.send()
}

// refuse is [http.Error] with a length, however long the text.
func refuse(w http.ResponseWriter, text string, status int) {
	m := &measured{ResponseWriter: w}
	http.Error(m, text, status)
	m.finish()
}
