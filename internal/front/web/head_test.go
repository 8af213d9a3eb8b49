package web

import (
	"bufio"
	"net/http"
	"reflect"
	"strings"
	"testing"
)

const usualHead = "GET /data/o/a%20b?x-id=GetObject HTTP/1.1\r\nhost: localhost\r\nRange: \tbytes=0-9 \r\nConnection: keep-alive\r\nEmpty:\r\n\r\n"

func filled(text string) *bufio.Reader {
	r := bufio.NewReader(strings.NewReader(text))
	_, _ = r.Peek(1)
	return r
}

func TestAUsualHeadIsRead(t *testing.T) {
	in := headReader{Reader: filled(usualHead + "GET")}
	if r, size := in.peek(); r == nil || size != len(usualHead) || r.URL.Path != "/data/o/a b" || r.Header.Get("Range") != "bytes=0-9" {
		t.Errorf("got %+v, of %d bytes", r, size)
	}
}

// Whatever is not left to net/http must mean the same as it would there, and end at the same byte.
func FuzzHead(f *testing.F) {
	f.Add(usualHead)
	for _, field := range []string{
		"Connection: x, Close", "Host: twice", "Host:", "Range: again", "Content-Length: 1", "Content-Length : 1", "transfer-encoding: chunked",
		"Pragma: no-cache", " folded", "A: b\nC: d", "A: b\r", "A: \x00", "A", ": b", "Trailer: A",
	} {
		f.Add("GET / HTTP/1.1\r\nHost: a\r\nRange: b\r\n" + field + "\r\n\r\nmore")
	}
	for _, line := range []string{"GET /\n HTTP/1.1", "GET  / HTTP/1.1", "GET / HTTP/1.0", "GET http://b/ HTTP/1.1", "GET * HTTP/1.1", "HEAD / HTTP/1.1"} {
		f.Add(line + "\r\nHost: a\r\n\r\n")
	}
	f.Fuzz(func(t *testing.T, text string) {
		in := headReader{Reader: filled("GET /earlier HTTP/1.1\r\nHost: earlier\r\nEarlier: 1\r\nConnection: close\r\n\r\n")}
		in.peek()
		in.Reader = filled(text)
		got, size := in.peek()
		if got == nil {
			return
		}
		rest := filled(text[:size])
		want, err := http.ReadRequest(rest)
		if err != nil || rest.Buffered() > 0 || !reflect.DeepEqual(got, want) {
			t.Errorf("got  %+v\nwant %+v, with error %v and %d bytes left", got, want, err, rest.Buffered())
		}
	})
}
