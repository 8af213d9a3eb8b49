package versions

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// The versions that readers have named by id are kept for so many keys, and so many for each.
const maxNamedKeys, maxNamedVersions = 16384, 16

// A namedVersion is one that a reader has asked for by its id. The table has only one current entry
// for a key, so the registry holds a handle on this one, which keeps its blocks cached after an overwrite.
type namedVersion struct {
	// Object has its own headers: entry may also stand for another upload of the same bytes.
	remote.Object
	entry     *tiers.Entry
	confirmed time.Time
}

// A Look asks the origin to describe a version.
type Look func(context.Context) (remote.Object, error)

// OpenByID opens the version of req's key that has that id, and returns its description.
func (o *Origin) OpenByID(ctx context.Context, req Request, id string, look Look) (*fetch.File, remote.Object, error) {
	trusted := min(namedFor, cmp.Or(req.MaxAge, namedFor))
	v := o.named(req.Key, id)
	if v.entry == nil {
		v = o.nameCurrent(ctx, req, id)
	}
	if v.entry == nil || !Trusted(trusted, v.confirmed) {
		stale := v
		var err error
		v, err = o.confirmNamed(ctx, req, id, look)
		mayBeStale := req.MaxAge == 0 && !stale.confirmed.IsZero() && Trusted(o.StaleIfError(req.Key), stale.confirmed)
		if err != nil && !Definite(err) && mayBeStale {
			req.Counters.StaleAnswers.Add(1)
			v, err = stale, nil
		} else if stale.entry != nil {
			stale.entry.Close()
		}
		if err != nil {
			return nil, remote.Object{}, err
		}
	}
	return o.source.NewFile(v.entry, req.Counters, req.Intent), v.Object, nil
}

// named returns the version with a handle for the caller, or the zero one.
func (o *Origin) named(key, id string) namedVersion {
	o.r.mu.Lock()
	defer o.r.unlock()
	all, _ := o.r.mu.named.Get(o.nameOf(key))
	i := slices.IndexFunc(all, func(v namedVersion) bool { return v.VersionID == id })
	if i < 0 {
		return namedVersion{}
	}
	all[i].entry.Ref()
	return all[i]
}

// nameCurrent is named for a version that may be the key's current one, whose blocks ordinary reads share.
func (o *Origin) nameCurrent(ctx context.Context, req Request, id string) namedVersion {
	stamp := o.Now()
	req.Names = func(obj remote.Object) bool { return obj.VersionID == id }
	res, err := o.resolve(ctx, &req)
	if err != nil {
		return namedVersion{}
	}
	status := res.entry.Status()
	v := namedVersion{res.entry.Object(), res.entry, status.Validated}
	if v.VersionID != id || status.NoHeaders {
		res.entry.Close()
		return namedVersion{}
	}
	o.r.mu.Lock()
	defer o.r.unlock()
	o.rememberLocked(v, stamp)
	return v
}

// confirmNamed is named for a version that the origin has to be asked about.
func (o *Origin) confirmNamed(ctx context.Context, req Request, id string, look Look) (namedVersion, error) {
	r, name, stamp := o.r, o.nameOf(req.Key), o.Now()
	version, err := look(ctx)
	r.lock(name)
	defer r.unlock()
	if Definite(err) {
		r.dropNamedLocked(name, func(v namedVersion) bool { return v.VersionID == id })
	}
	if err != nil {
		return namedVersion{}, err
	}
	version.Key, version.VersionID = req.Key, id
	v := namedVersion{Object: version, confirmed: stamp.Time}
	all, _ := r.mu.named.Peek(name)
	if i := slices.IndexFunc(all, func(v namedVersion) bool { return v.VersionID == id && v.SameVersion(version) }); i >= 0 {
		v.entry = all[i].entry
	} else if current := r.currentLocked(name); current != nil && current.Object().VersionID == id && isVersion(current, version) {
		v.entry = current
	} else {
		v.entry = r.borrowLocked(r.opts.Table.InstallRetired(name.Origin, version, req.Counters.Account()))
	}
	v.entry.Ref()
	o.rememberLocked(v, stamp)
	return v, nil
}

// rememberLocked takes another handle on v, which was asked for at stamp.
func (o *Origin) rememberLocked(v namedVersion, stamp Stamp) {
	r, name := o.r, o.nameOf(v.Key)
	if r.closed.Load() {
		return
	}
	if o.written.since(v.Key, stamp) { // it may have been deleted
		v.confirmed = time.Time{}
	}
	v.entry.Ref()
	r.dropNamedLocked(name, func(old namedVersion) bool { return old.VersionID == v.VersionID })
	all, _ := r.mu.named.Peek(name)
	if len(all) == maxNamedVersions {
		r.borrowLocked(all[0].entry)
		all = all[1:]
	}
	r.mu.named.Add(name, append(all, v))
	if r.mu.named.Len() > maxNamedKeys {
		oldest, _, _ := r.mu.named.GetOldest()
		r.dropNamedLocked(oldest, everyVersion)
	}
}

func everyVersion(namedVersion) bool { return true }

func (r *Registry) dropNamedLocked(name tiers.Name, which func(namedVersion) bool) {
	all, _ := r.mu.named.Peek(name)
	all = slices.DeleteFunc(all, func(v namedVersion) bool {
		if which(v) {
			r.borrowLocked(v.entry)
		}
		return which(v)
	})
	if len(all) == 0 {
		r.mu.named.Remove(name)
	} else {
		r.mu.named.Add(name, all)
	}
}

// distrustNamedLocked has the origin asked about each of name's versions before it is opened again.
func (r *Registry) distrustNamedLocked(name tiers.Name) {
	all, _ := r.mu.named.Peek(name)
	for i := range all {
		all[i].confirmed = time.Time{}
	}
}

// DropVersions lets go of the versions within dir that were read by id.
func (o *Origin) DropVersions(dir string) {
	o.r.mu.Lock()
	defer o.r.unlock()
	for _, name := range o.r.mu.named.Keys() {
		if name.Within(o.nameOf(dir)) {
			o.r.dropNamedLocked(name, everyVersion)
		}
	}
}
