package versions

import (
	"context"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// SetPeers has downloads ask peers first, or with nil no longer.
func (r *Registry) SetPeers(peers origin.Peers) { r.pool.SetPeers(peers) }

// Location says where the origin's keys lie. Two origins share an object if this, followed by its key, is the same for both.
func (o *Origin) Location() string { return o.location }

// OpenForPeer opens the version that a peer has named, or returns nil. A peer's word never confirms a version: one that is
// new here is entered as unconfirmed. With learn unset, only the table's own version is opened, and no request is made.
func (o *Origin) OpenForPeer(ctx context.Context, version remote.Object, learn bool, counters *meter.Counters) *fetch.File {
	open := func() *fetch.File {
		e := o.r.opts.Table.Lookup(o.nameOf(version.Key))
		if e != nil && provablySame(e, version) {
			return o.source.NewFile(e, counters, fetch.Random)
		} else if e != nil {
			e.Close()
		}
		return nil
	}
	if h := open(); h != nil || !learn {
		return h
	}
	o.Suggest(version, counters)
	if h := open(); h != nil {
		return h
	}
	// One of the two is out of date.
	o.rememberRead(version.Key)
	_, _, _ = o.Version(ctx, Request{Key: version.Key, Freshness: Current, Counters: counters})
	return open()
}

// A Reading is a version that this node has read, and when the origin last confirmed it.
type Reading struct {
	remote.Object
	Validated time.Time
}

// LastRead returns the version of key that the node itself last had to do with. That is the table's, unless a peer has had it replaced.
func (o *Origin) LastRead(key string) (Reading, bool) {
	if displaced, ok := o.r.displaced.Peek(o.nameOf(key)); ok {
		return displaced, true
	}
	e := o.r.opts.Table.Lookup(o.nameOf(key))
	if e == nil {
		return Reading{}, false
	}
	defer e.Close()
	return Reading{e.Object(), e.Status().Validated}, true
}

// rememberRead keeps [Origin.LastRead] as it is, until the node itself opens or writes key.
func (o *Origin) rememberRead(key string) {
	if read, ok := o.LastRead(key); ok && read.Validated.Unix() > 0 && o.Config().Writable {
		o.r.hasDisplaced.Store(true)
		o.r.displaced.ContainsOrAdd(o.nameOf(key), read)
	}
}

func (o *Origin) forgetRead(key string) {
	if o.r.hasDisplaced.Load() && o.r.displaced.Contains(o.nameOf(key)) {
		o.r.displaced.Remove(o.nameOf(key))
	}
}

// provablySame is stricter than [isVersion], which passes a version that lacks the marks to differ by.
func provablySame(e *tiers.Entry, version remote.Object) bool {
	known := e.Object()
	marked := (known.ETag != "" && version.ETag != "") || (known.VersionID != "" && version.VersionID != "") || (!known.ModTime.IsZero() && !version.ModTime.IsZero())
	return marked && known.Versioned() && version.Versioned() && known.SameVersion(version) && !e.Status().Rotten &&
		(known.ChangeTime.IsZero() == version.ChangeTime.IsZero() || e.Status().Committed || version.ChangeTime.IsZero())
}

// ChangedElsewhere takes in that another node has written or deleted the object at path, which is an origin's location and a key.
// The version stays known, since a commit or a Remove goes by the one that was read. It reports whether the table had one.
func (r *Registry) ChangedElsewhere(path string, settled bool) (known bool) {
	r.mu.Lock()
	origins := r.mu.origins
	r.unlock()
	for _, o := range origins {
		if key, ok := strings.CutPrefix(path, o.location); ok && remote.CheckKey(key) == nil {
			known = o.changedElsewhere(key, settled) || known
		}
	}
	return known
}

func (o *Origin) changedElsewhere(key string, settled bool) (known bool) {
	r, name := o.r, o.nameOf(key)
	r.lock(name)
	defer r.unlock()
	current := r.currentLocked(name)
	if current != nil && current.Status().Committed { // it is taken not to change
		return false
	}
	if !settled {
		r.mu.unsettled.Add(name, time.Now())
	}
	f := Fact{State: Unconfirmed, Source: FromWrite, Stamp: o.Now()}
	o.written.add(key, f.Stamp)
	o.applyLocked(key, f, nil)
	return current != nil
}

// Trusts reports whether a node with that configuration may answer from what it has learnt over a second ago.
func Trusts(cfg *policies.Config) bool {
	for _, rule := range cfg.Rules {
		if rule.Revalidate > policies.Immediately {
			return true
		}
	}
	for _, o := range cfg.Origins {
		byHeaders := o.CacheControl == "honor" || (o.CacheControl == "" && strings.HasPrefix(strings.ToLower(o.URL), "http"))
		if byHeaders || o.Revalidate > policies.Immediately || o.MissingTTL > policies.Immediately || o.ListTTL > second {
			return true
		}
	}
	return false
}
