package xroot

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// A request is one that is under way.
type request struct {
	*conn
	xrootx.Request
	set    *front.Settings
	claim  front.Claim
	record front.Record
	ctx    context.Context // the connection's, with the record
	// borrowed has the open files that it names.
	borrowed map[xrootx.Handle]*file
}

// handlers return an error only if they have not sent their last frame.
var handlers = map[xrootx.Code]func(*request) error{
	xrootx.Stat:    (*request).stat,
	xrootx.Open:    (*request).open,
	xrootx.Read:    (*request).read,
	xrootx.ReadV:   (*request).readVector,
	xrootx.Dirlist: (*request).list,
	xrootx.Locate:  (*request).locate,
	xrootx.Query:   (*request).query,
	xrootx.Prepare: (*request).prepare,
	xrootx.Mkdir:   (*request).makeDir,
	xrootx.Remove:  (*request).remove,
}

func (r *request) serve() {
	defer r.returnFiles()
	r.run(r.handle)
}

// run counts and logs r, which handle answers.
func (r *request) run(handle func() error) {
	r.node.Traffic.Xroot.Requests.Add(1)
	r.ctx = r.record.Begin(r.conn.ctx, r.set, "xroot", r.socket)
	if r.record.On() {
		r.describeForLog()
		defer r.record.End()
	}
	if err := handle(); err != nil {
		r.refuse(err)
	}
}

func (r *request) describeForLog() {
	r.record.Op, r.record.Reads = r.Code.String(), r.Code == xrootx.Read || r.Code == xrootx.ReadV
	r.record.Identify(r.set, r.token, r.tls)
	for _, f := range r.borrowed {
		r.record.Path = f.path
	}
	if e := r.Params.Extent(); r.Code == xrootx.Read {
		r.record.Range = fmt.Sprintf("bytes=%d-%d", e.Offset, e.Offset+e.Length-1)
	}
	if handlers[r.Code] != nil && !r.record.Reads && len(r.Data) > 0 { // the data of others may be a token, or a file's
		asked, _, _ := strings.Cut(xrootx.Text(r.Data), "?")
		path, _ := r.resolve(asked)
		r.record.Path = cmp.Or(path, asked)
	}
}

func (r *request) handle() error {
	handler := handlers[r.Code]
	switch err := r.lapsed(r.set, front.Read); {
	case r.Code == xrootx.Ping, r.Code == xrootx.EndSess: // a session ends with its connection
		return r.reply(nil)
	case r.Code == xrootx.Protocol:
		return r.reply(versionAnd(r.flags()))
	case r.Code == xrootx.Close:
		return r.close()
	case err != nil:
		return err
	case r.Code == xrootx.Sync:
		return r.sync()
	case r.Code == xrootx.Truncate:
		return r.truncate()
	case handler == nil:
		return xrootx.Errorf(xrootx.Unsupported, "the request %v is not supported", r.Code)
	}
	path, hit := r.aim()
	turns := r.misses
	switch {
	case hit && (r.Code == xrootx.Read || r.Code == xrootx.ReadV):
		turns = r.hits
	case hit: // it may have to wait for a confirmation
		turns = r.known
	case r.Code == xrootx.ReadV:
		turns = r.vectors
	}
	// A client that has stopped reading then holds few of the node's slots.
	if err := turns.Acquire(r.ctx, 1); err != nil {
		return err
	}
	defer turns.Release(1)
	r.claim = front.NewClaim(r.socket, path, hit)
	if !r.node.Enter(r.ctx, r.claim) {
		r.node.Traffic.Xroot.Errors.Add(1)
		r.record.Status = int(xrootx.Wait)
		return r.send(r.Stream, xrootx.Wait, xrootx.Numbered(1, "too many requests at once"))
	}
	defer r.node.Leave(r.claim)
	return handler(r)
}

// aim returns the origin/key that r is for, or just the origin, and whether all that it needs is cached.
func (r *request) aim() (path string, hit bool) {
	cached := func(e xrootx.Extent) bool {
		f, err := r.fileOf(e)
		if err != nil {
			return true // the refusal needs no origin
		}
		path = f.path
		n := min(e.Length, f.Size()-e.Offset)
		return n <= 0 || f.Cached(e.Offset, n)
	}
	switch {
	case r.Code == xrootx.Read:
		hit = cached(r.Params.Extent())
	case r.Code == xrootx.ReadV:
		hit = true
		for rest := r.Data; hit && len(rest) >= xrootx.ElementSize; rest = rest[xrootx.ElementSize:] {
			hit = cached(xrootx.ParseElement(rest))
		}
	case r.Code == xrootx.Stat && len(r.Data) == 0:
		hit = true
	default:
		var t front.Target
		path, t, _ = r.target(xrootx.Text(r.Data))
		defer t.Done()
		hit = t.Has(func(f *engine.File) bool { return r.Code == xrootx.Stat || f.Cached(0, f.Size()) })
	}
	return path, hit
}

func (r *request) reply(body []byte) error { return r.part(body, true) }

func (r *request) part(body []byte, last bool) error {
	r.record.Bytes += int64(len(body))
	if last {
		return r.send(r.Stream, xrootx.OK, body)
	}
	return r.send(r.Stream, xrootx.OKSoFar, body)
}
