package engine

import (
	"context"
	"errors"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// HasHeaders reports whether the origin has described f's version. A listing gives no headers.
func (f *File) HasHeaders() bool { return !f.h.Entry().Status().NoHeaders }

// Describe returns f's version with its headers, for which it may have to ask
// the origin. A file that is all cached does not wait out an outage for them.
func (f *File) Describe(ctx context.Context) (remote.Object, error) {
	e := f.h.Entry()
	if f.HasHeaders() || !e.Ref() { // f may have been closed
		return e.Object(), nil
	}
	defer e.Close()
	err := f.confirm(ctx, e.Status().Missing == 0)
	return e.Object(), err
}

// confirm asks the origin whether f's version is current. With optional set, it takes no answer for yes.
func (f *File) confirm(ctx context.Context, optional bool) error {
	err := f.shard.origin.Confirm(ctx, f.h.Entry(), &f.shard.counters, optional)
	if optional && !errors.Is(err, remote.ErrChanged) && !versions.Definite(err) {
		return context.Cause(ctx)
	}
	return err
}

// Confirmed reports whether the origin vouched for f's version during the open.
func (f *File) Confirmed() bool { return f.confirmed }

// Age returns how long ago the origin last vouched for f's version. It is 0 for a version that cannot change: one that a commit or an id names.
func (f *File) Age() time.Duration {
	e := f.h.Entry()
	status := e.Status()
	if status.Committed || f.fixed {
		return 0
	}
	age := httpx.Age(e.Object().Header)
	if !f.confirmed {
		age += max(time.Since(status.Validated), 0)
	}
	return age
}

// Probe fails with [remote.ErrChanged] if some of the n bytes from off are not cached, and the
// origin no longer has f's version. It is for a caller that cannot take back what it has sent.
func (f *File) Probe(ctx context.Context, off, n int64) error { return f.probe(ctx, off, n, false) }

func (f *File) probe(ctx context.Context, off, n int64, reading bool) error {
	if f.confirmed || f.h.Entry().Status().Missing == 0 {
		return nil
	} else if f.mayOutlastItsOrigin(off, min(n, f.size-off)) {
		return pathError("read", f.name, f.confirm(ctx, true))
	}
	return pathError("read", f.name, f.h.Probe(ctx, off, off+min(n, f.size-off), reading))
}

// Validate fails with [remote.ErrChanged] if f's version is not all cached, and is gone from
// the origin. It is for a caller that cannot open the file again once it has begun to
// read. If nothing is cached, it begins the download, and so costs no request of its own.
func (f *File) Validate(ctx context.Context) error {
	e := f.h.Entry()
	status := e.Status()
	if status.Missing == 0 {
		return nil
	}
	if f.size <= fetch.SmallFile {
		f.h.Hint(0, f.size) // one reply is of one version
	}
	switch {
	case f.mayOutlastItsOrigin(0, f.size):
	case status.Missing == f.size:
		if err := f.probe(ctx, 0, f.size, true); err != nil { // the first block may be in another's download, from before a change
			return err
		}
		_, err := f.h.ReadAt(ctx, make([]byte, 1), 0)
		return err
	case f.confirmed || status.Committed || f.shard.origin.Revalidate(e.Name().Key) == policies.Never:
		return nil
	}
	return f.confirm(ctx, true) // what is cached can be read without the origin
}

// mayOutlastItsOrigin reports whether the first of n bytes could come from a peer, though the origin no longer has the rest.
// Short reads go by a confirmation of the last second, or each would wait for the origin that peers are there to spare it.
func (f *File) mayOutlastItsOrigin(off, n int64) bool {
	o, e := f.shard.origin, f.h.Entry()
	if !o.Shared() || f.confirmed || f.fixed || e.Status().Committed || o.Revalidate(e.Name().Key) == policies.Never {
		return false
	}
	block := int64(e.BlockLen(0))
	return n > origin.StripeSize || (n > 0 && off/block != (off+n-1)/block && time.Since(e.Status().Validated) > time.Second)
}
