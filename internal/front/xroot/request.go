package xroot

import (
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// A request is one that is under way.
type request struct {
	*conn
	xrootx.Request
	set *front.Settings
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
}

var errReadOnly = xrootx.Errorf(xrootx.ReadOnly, "this server is read-only")

func (r *request) serve() {
	defer r.returnFiles()
	r.node.Traffic.Xroot.Requests.Add(1)
	if err := r.handle(); err != nil {
		r.refuse(r.Request, err)
	}
}

func (r *request) handle() error {
	handler := handlers[r.Code]
	switch err := r.lacks(r.set, front.Read); {
	case r.Code == xrootx.Ping, r.Code == xrootx.Sync, r.Code == xrootx.EndSess: // nothing is written, and a session ends with its connection
		return r.reply(nil)
	case r.Code == xrootx.Protocol:
		return r.reply(versionAnd(r.flags()))
	case r.Code == xrootx.Close:
		return r.close()
	case err != nil: // since a reload
		return err
	case r.Code.Writes():
		return errReadOnly
	case handler == nil:
		return xrootx.Errorf(xrootx.Unsupported, "the request %v is not supported", r.Code)
	case r.Code == xrootx.ReadV: // before it takes one of the node's slots
		if err := r.vectors.Acquire(r.ctx, 1); err != nil {
			return err
		}
		defer r.vectors.Release(1)
	}
	if !r.set.Enter(r.ctx) {
		r.node.Traffic.Xroot.Errors.Add(1)
		return r.send(r.Stream, xrootx.Wait, xrootx.Numbered(1, "too many requests at once"))
	}
	defer r.set.Leave()
	return handler(r)
}

func (r *request) reply(body []byte) error { return r.part(body, true) }

func (r *request) part(body []byte, last bool) error {
	if last {
		return r.send(r.Stream, xrootx.OK, body)
	}
	return r.send(r.Stream, xrootx.OKSoFar, body)
}
