package fetch

import (
	"errors"
	"fmt"
	"slices"
	"sync"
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

// BeginChange comes before key is changed past the cache, and [Origin.EndChange] after. It
// reports false, and begins nothing, if a commit names the file or is about to.
func (o *Origin) BeginChange(key string) bool {
	if !o.claims.take([]string{key}, changer) {
		return false
	}
	e := o.f.table.Lookup(o.nameOf(key))
	if e == nil {
		return true
	}
	defer e.Close()
	committed := e.Status().Committed
	if committed {
		o.EndChange(key)
	}
	return !committed
}

// EndChange ends a [Origin.BeginChange].
func (o *Origin) EndChange(key string) { o.claims.add([]string{key}, -changer) }

// Claim keeps changes from keys until release is called. It fails if one is under way, or may yet take effect.
func (o *Origin) Claim(keys []string) (release func(), err error) {
	if !o.claims.take(keys, committer) {
		return nil, errors.New("a client of the S3 front is changing one of the files")
	}
	release = func() { o.claims.add(keys, -committer) }
	if i := slices.IndexFunc(keys, o.isUnsettled); i >= 0 { // second, since a change is marked before it ends
		release()
		return nil, fmt.Errorf("a change of %q through the S3 front had no clear outcome, and may take effect for %v after", keys[i], unsettledFor)
	}
	return release, nil
}

// claims counts, for each key, either the changes under way or the commits.
type claims struct {
	mu   sync.Mutex
	held map[string]int
}

const changer, committer = 1, -1

func (c *claims) take(keys []string, side int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.ContainsFunc(keys, func(key string) bool { return c.held[key]*side < 0 }) {
		return false
	}
	c.addLocked(keys, side)
	return true
}

func (c *claims) add(keys []string, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addLocked(keys, n)
}

func (c *claims) addLocked(keys []string, n int) {
	if len(c.held) == 0 { // a map never shrinks
		c.held = map[string]int{}
	}
	for _, key := range keys {
		if c.held[key] += n; c.held[key] == 0 {
			delete(c.held, key)
		}
	}
}

// Sighted takes in versions that a client has been shown past the cache, so that it is not then given older ones.
func (o *Origin) Sighted(versions []remote.Object) {
	for _, version := range versions {
		name := o.nameOf(version.Key)
		o.changing.Lock()
		o.f.mu.Lock()
		o.missing.Remove(version.Key)
		for _, l := range o.lookups[version.Key] {
			if !l.overtaken { // once, or it might never end
				l.overtaken = true
				l.outdated.Store(true)
			}
		}
		o.f.mu.Unlock()
		o.changing.Unlock()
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
}
