package web

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// A headReader looks ahead at the requests of one connection. It knows only the
// strictest spelling of a GET without a body, and leaves every other to net/http:
// [http.ReadRequest] took a seventh of the time of a small hit, most of it for garbage.
type headReader struct {
	*bufio.Reader
	tls     *tls.ConnectionState // or nil
	request http.Request
	values  []string // those of request.Header
}

// peek returns the next request and the size of its head, or nil unless all of
// that is in the buffer. The request is valid until the next call.
func (in *headReader) peek() (r *http.Request, size int) {
	const blankLine = "\r\n\r\n"
	buffered, _ := in.Peek(in.Buffered())
	end := bytes.Index(buffered, []byte(blankLine))
	if end < 0 {
		return nil, 0
	}
	line, fields, _ := strings.Cut(string(buffered[:end]), "\r\n")
	if !in.parseLine(line) || !in.parseFields(fields) {
		return nil, 0
	}
	return &in.request, end + len(blankLine)
}

func (in *headReader) parseLine(line string) bool {
	line, isGet := strings.CutPrefix(line, "GET ")
	target, proto, _ := strings.Cut(line, " ")
	if !isGet || !strings.HasPrefix(target, "/") || proto != "HTTP/1.1" {
		return false
	}
	u, err := url.ParseRequestURI(target)
	in.request = http.Request{
		Method: http.MethodGet, URL: u, RequestURI: target, Proto: proto, ProtoMajor: 1, ProtoMinor: 1,
		Header: in.request.Header, Body: http.NoBody, TLS: in.tls,
	}
	return err == nil
}

func (in *headReader) parseFields(fields string) bool {
	r := &in.request
	if r.Header == nil {
		r.Header = http.Header{}
	}
	clear(r.Header)
	in.values = in.values[:0]
	for field := range strings.SplitSeq(fields, "\r\n") {
		name, value, ok := strings.Cut(field, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return false
		}
		name, value = http.CanonicalHeaderKey(name), strings.Trim(value, " \t")
		switch {
		case name == "Host" && r.Host == "" && value != "":
			r.Host = value
		case name == "Host", name == "Content-Length", name == "Transfer-Encoding", name == "Pragma", r.Header[name] != nil:
			return false
		default:
			n := len(in.values)
			in.values = append(in.values, value)
			r.Header[name] = in.values[n : n+1 : n+1]
		}
	}
	r.Close = httpguts.HeaderValuesContainsToken(r.Header["Connection"], "close")
	return true
}
