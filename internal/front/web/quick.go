package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// A quickReply is what a front's handler would answer to a plain request for
// cached bytes. One serves a connection's requests in turn.
type quickReply struct {
	site
	// life bounds the fetching of bytes that leave the cache during a reply, and ctx is that for one request.
	life, ctx context.Context
	etagOf    func(remote.Object) string // for the files of target
	conn      *front.Conn
	secure    *tls.Conn // over conn, or nil
	record    front.Record

	// These are set, and the first three held, from prepare until done.
	claim  front.Claim
	target front.Target
	file   *engine.File
	off, n int64
	head   []byte // empty once it is sent

	vector [2][]byte
	pieces net.Buffers // over vector
	// header is the part of head that describes obj, and date the line for second.
	obj    remote.Object
	shard  *engine.Shard
	etag   string
	header []byte
	second int64
	date   []byte
}

func newQuickReply(life context.Context, s site, conn *front.Conn) *quickReply {
	q := &quickReply{site: s, life: life, conn: conn}
	q.etagOf = func(obj remote.Object) string { return q.protocol.ETag(q.target.Shard, obj) }
	return q
}

// withoutOrigin is done already, so a call that would need the origin fails
// instead. Nobody would notice if the client hung up during the wait.
var withoutOrigin = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// plain reports whether r is a GET that asks for nothing but bytes, perhaps of one version, and leaves
// no doubt where it ends. It repeats the checks that [http.ReadRequest] leaves to a server.
func plain(r *http.Request) bool {
	for name := range r.Header {
		switch name {
		case "Cache-Control", "Content-Length", "Expect", "Pragma", "Upgrade":
			return false
		}
		if (strings.HasPrefix(name, "If-") && name != "If-Match") || !httpguts.ValidHeaderFieldName(name) {
			return false
		}
	}
	return r.Method == http.MethodGet && r.Proto == "HTTP/1.1" && !r.Close && r.TransferEncoding == nil &&
		r.URL.Host == "" && r.Host != "" && httpguts.ValidHostHeader(r.Host) && len(r.URL.Path) <= MaxPath
}

// prepare reports whether there is a quick reply to r. If so, the caller must call send or done.
func (q *quickReply) prepare(r *http.Request) (ok bool) {
	if !plain(r) {
		return false
	}
	set := q.node.Settings()
	q.ctx = q.record.Begin(q.life, set, q.protocol.Name(), q.conn)
	describe(&q.record, r, set)
	allowed := q.protocol.Quick(r, q.conn, set, &q.record)
	path := q.record.Path
	q.claim, q.file = front.NewClaim(q.conn, path, true), nil
	if !allowed || !q.node.TryEnter(q.claim) {
		return false
	}
	var err error
	if q.target, err = q.node.Locate(path); err == nil {
		q.file, err = q.target.Shard.Open(withoutOrigin, q.target.Name, engine.OpenOptions{Freshness: Freshness(r, q.etagOf)})
	}
	asked := r.Header.Get("Range")
	if err == nil {
		q.off, q.n, ok = oneRange(asked, q.file.Size())
	}
	ok = ok && q.file.Cached(q.off, q.n) && q.file.HasHeaders()
	if ok {
		q.refresh(q.file.Object())
		match := r.Header["If-Match"]
		ok = match == nil || (match[0] == q.etag && httpx.StrongETag(q.etag))
	}
	if !ok {
		q.done()
		return false
	}
	q.compose(asked != "")
	return true
}

func (q *quickReply) done() {
	if q.file != nil {
		_ = q.file.Close()
	}
	q.target.Done()
	q.node.Leave(q.claim)
}

func (q *quickReply) compose(partial bool) {
	h := q.head[:0]
	q.record.Status = http.StatusOK
	if partial {
		q.record.Status = http.StatusPartialContent
		h = strconv.AppendInt(append(h, "HTTP/1.1 206 Partial Content\r\nContent-Range: bytes "...), q.off, 10)
		h = strconv.AppendInt(append(h, '-'), q.off+q.n-1, 10)
		h = strconv.AppendInt(append(h, '/'), q.file.Size(), 10)
	} else {
		h = append(h, "HTTP/1.1 200 OK"...)
	}
	h = strconv.AppendInt(append(h, "\r\nContent-Length: "...), q.n, 10)
	if age := int64(q.file.Age() / time.Second); q.protocol.ShowsAge(age) {
		h = strconv.AppendInt(append(h, "\r\nAge: "...), age, 10)
	}
	q.head = append(append(append(append(h, "\r\n"...), q.header...), q.date...), "\r\n"...)
}

func (q *quickReply) refresh(obj remote.Object) {
	if obj != q.obj || q.shard != q.target.Shard {
		q.shard = q.target.Shard
		h := http.Header{}
		q.protocol.Describe(h, q.shard, obj)
		var lines bytes.Buffer
		_ = h.Write(&lines)
		q.obj, q.etag, q.header = obj, h.Get("ETag"), lines.Bytes()
	}
	if now := time.Now(); now.Unix() != q.second {
		q.second, q.date = now.Unix(), now.UTC().AppendFormat(q.date[:0], "Date: "+http.TimeFormat+"\r\n")
	}
}

// send writes the reply. Bytes that have left the cache meanwhile are fetched.
// After an error the connection must end, so that no client takes a short body for a whole one.
func (q *quickReply) send() error {
	defer q.done()
	ctx := q.ctx
	n, err := q.file.WriteRange(ctx, q, q.off, q.n)
	if err == nil && len(q.head) > 0 {
		_, err = q.Write(nil)
	}
	if len(q.head) > 0 { // nothing has gone, so the handler answers, and counts
		return err
	}
	q.traffic.Requests.Add(1)
	q.traffic.SentBytes.Add(n)
	q.record.Bytes = n
	front.NoteSize(ctx, q.file.Size())
	q.record.End()
	if err != nil && !front.ClientGone(err) && ctx.Err() == nil {
		q.traffic.Errors.Add(1)
		q.node.Logger.Warn("broke off a reply", "error", err)
	}
	return err
}

// Write sends a piece of the body, and the head along with the first.
func (q *quickReply) Write(p []byte) (_ int, err error) {
	if q.secure != nil {
		_, err = q.conn.SendOver(q.secure, q.head, p)
	} else {
		q.vector = [2][]byte{q.head, p}
		q.pieces = q.vector[:]
		_, err = q.conn.Send(&q.pieces)
	}
	q.head = q.head[:0]
	if err != nil {
		return 0, front.FromClient(err)
	}
	return len(p), nil
}
