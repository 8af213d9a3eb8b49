package server

import (
	"bytes"
	"context"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/remote"
)

// maxQuick is the largest body that is worth copying, to leave in one write with its header.
const maxQuick = 32 << 10

// A quickReply is what [Server.serveFile] would answer to a plain request for a
// few cached bytes, made in memory. One serves a connection's requests in turn.
type quickReply struct {
	server *Server
	out    *bytes.Buffer // set from prepare until send

	// header is the part that describes obj, and date the line for second.
	obj    remote.Object
	header []byte
	second int64
	date   []byte
}

var quickBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// withoutOrigin is done already, so a call that would need the origin fails
// instead. Nobody would notice if the client hung up during the wait.
var withoutOrigin = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// plain reports whether r is a GET that asks for nothing but bytes, and leaves
// no doubt where it ends. It repeats the checks that [http.ReadRequest] leaves to a server.
func plain(r *http.Request) bool {
	for name := range r.Header {
		switch name {
		case "Cache-Control", "Content-Length", "Expect", "Pragma", "Upgrade":
			return false
		}
		if strings.HasPrefix(name, "If-") || !httpguts.ValidHeaderFieldName(name) {
			return false
		}
	}
	return r.Method == http.MethodGet && r.Proto == "HTTP/1.1" && !r.Close && r.TransferEncoding == nil &&
		r.URL.Host == "" && r.Host != "" && httpguts.ValidHostHeader(r.Host) && len(r.URL.Path) <= maxPath
}

// prepare makes the reply to r, and reports whether there is a quick one.
func (q *quickReply) prepare(r *http.Request) bool {
	set := q.server.node.Settings()
	path, isData := strings.CutPrefix(r.URL.Path, dataRoute)
	if !isData || !plain(r) || checkQuery(r.URL.RawQuery) != nil || q.server.refusal(r, set) != nil || !set.TryEnter() {
		return false
	}
	defer set.Leave()
	t, err := q.server.node.Locate(path)
	if err != nil {
		return false
	}
	defer t.Done()
	f, err := t.Shard.Open(withoutOrigin, t.Name)
	if err != nil {
		return false
	}
	defer f.Close()
	asked := r.Header.Get("Range")
	off, n, ok := oneRange(asked, f.Size())
	return ok && n <= maxQuick && f.Cached(off, n) && q.compose(f, off, n, asked != "")
}

func (q *quickReply) compose(f *tiercache.File, off, n int64, partial bool) bool {
	out := quickBuffers.Get().(*bytes.Buffer)
	out.Reset()
	number := func(before string, n int64) {
		out.WriteString(before)
		out.Write(strconv.AppendInt(out.AvailableBuffer(), n, 10))
	}
	if partial {
		number("HTTP/1.1 206 Partial Content\r\nContent-Range: bytes ", off)
		number("-", off+n-1)
		number("/", f.Size())
	} else {
		out.WriteString("HTTP/1.1 200 OK")
	}
	number("\r\nContent-Length: ", n)
	out.WriteString("\r\n")
	q.refresh(f.Object())
	out.Write(q.header)
	out.Write(q.date)
	out.WriteString("\r\n")
	out.Grow(int(n))
	body := out.AvailableBuffer()[:n]
	if _, err := f.ReadAtContext(withoutOrigin, body, off); err != nil {
		return false
	}
	out.Write(body)
	q.out = out
	return true
}

func (q *quickReply) refresh(obj remote.Object) {
	if obj != q.obj {
		h := http.Header{"Accept-Ranges": {"bytes"}}
		describe(h, obj)
		if !obj.ModTime.IsZero() && !obj.ModTime.Equal(time.Unix(0, 0)) {
			h.Set("Last-Modified", obj.ModTime.UTC().Format(http.TimeFormat))
		}
		var lines bytes.Buffer
		_ = h.Write(&lines)
		q.obj, q.header = obj, lines.Bytes()
	}
	if now := time.Now(); now.Unix() != q.second {
		q.second, q.date = now.Unix(), now.UTC().AppendFormat(q.date[:0], "Date: "+http.TimeFormat+"\r\n")
	}
}

func (q *quickReply) send(conn net.Conn) error {
	_ = conn.SetWriteDeadline(time.Now().Add(q.server.node.Settings().Patience()))
	_, err := conn.Write(q.out.Bytes())
	quickBuffers.Put(q.out)
	q.out = nil
	return err
}
