package fetch

import (
	"time"

	"github.com/tiercache/tiercache/remote"
)

// unsettledFor is how long a request whose outcome is not known may yet take effect. S3 takes none that was signed earlier.
const unsettledFor = 15 * time.Minute

// Changed is [Origin.Forget] for a file that was changed past the cache, and reports whether it was
// known. Unless the change is settled, each open asks the origin for as long as it may yet come.
func (o *Origin) Changed(key string, settled bool) (known bool) {
	if !settled {
		o.unsettled.Add(key, time.Now())
		o.anyUnsettled.Store(true)
	}
	if e := o.f.table.Lookup(o.nameOf(key)); e != nil {
		known = true
		e.Close()
	}
	o.Forget(key)
	return known
}

func (o *Origin) isUnsettled(key string) bool {
	if !o.anyUnsettled.Load() {
		return false
	}
	since, ok := o.unsettled.Peek(key)
	return ok && time.Since(since) < unsettledFor
}

// Committed reports whether this node knows a commit to name key.
func (o *Origin) Committed(key string) bool {
	e := o.f.table.Lookup(o.nameOf(key))
	if e == nil {
		return false
	}
	defer e.Close()
	return e.Status().Committed
}

// Sighted takes in versions that a client has been shown past the cache, so that it is not then given older ones.
func (o *Origin) Sighted(versions []remote.Object) {
	for _, version := range versions {
		name := o.nameOf(version.Key)
		if l, ok := o.f.names.Listed(name); ok && !l.Version.SameVersion(version) {
			o.f.names.Doubt(name)
		}
		if e := o.f.table.Lookup(name); e != nil {
			if !e.Object().SameVersion(version) {
				doubt(e)
			}
			e.Close()
		}
	}
	o.f.mu.Lock()
	defer o.f.mu.Unlock()
	for _, version := range versions {
		o.missing.Remove(version.Key)
	}
}
