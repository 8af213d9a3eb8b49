package fetch

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// An Origin is a store, with what the miss path knows of it.
type Origin struct {
	f        *Fetcher
	name     string
	settings atomic.Pointer[settings]
	fallback atomic.Pointer[Origin]
	gate     gate
	hedger   hedger
	outage   outage
	// doubtsRanges is set unless the origin answered the last range with a range.
	doubtsRanges atomic.Bool
	// noDigest keeps the warning about files without an MD5 to one.
	noDigest sync.Once

	// changing orders what look-ups learn with the changes made through this cache.
	changing sync.Mutex

	// unsettled has when each key was last changed with an outcome that is not known.
	unsettled    *lru.Cache[string, time.Time]
	anyUnsettled atomic.Bool
	claims       claims

	// Guarded by Fetcher.mu.
	lookups map[string][]*lookup
	missing *simplelru.LRU[string, time.Time] // when each key was not found
}

// NewOrigin returns the origin called name.
func (f *Fetcher) NewOrigin(name string, store remote.Store, cfg policies.Origin) *Origin {
	o := &Origin{f: f, name: name, lookups: map[string][]*lookup{}}
	o.missing, _ = simplelru.NewLRU[string, time.Time](maxMissing, nil)
	o.unsettled, _ = lru.New[string, time.Time](maxMissing)
	o.Configure(store, cfg)
	o.doubtsRanges.Store(o.settings.Load().web)
	return o
}

type settings struct {
	store  remote.Store
	opener remote.Opener // may be nil
	policies.Origin
	web    bool // it is known to be an HTTP server
	shrunk atomic.Pointer[shrunk]
}

// Store returns the origin's store.
func (o *Origin) Store() remote.Store { return o.settings.Load().store }

// Configure applies store and cfg, which has its defaults filled in, to later requests.
func (o *Origin) Configure(store remote.Store, cfg policies.Origin) {
	opener, _ := store.(remote.Opener)
	o.settings.Store(&settings{store: store, opener: opener, Origin: cfg, web: strings.HasPrefix(strings.ToLower(cfg.URL), "http")})
	o.gate.setSlots(cfg.Connections)
}

// Config returns the origin's settings, which must not be changed.
func (o *Origin) Config() *policies.Origin { return &o.settings.Load().Origin }

// Name returns the origin's name.
func (o *Origin) Name() string { return o.name }

// Stat asks the origin about key, whatever the cache knows.
func (o *Origin) Stat(ctx context.Context, key string, counters *meter.Counters) (obj remote.Object, err error) {
	err = o.Do(ctx, counters, func(ctx context.Context) error {
		obj, err = o.Store().Stat(ctx, key)
		return err
	})
	return described(key, obj, err)
}

// PossibleSize reports whether a file can have that size.
func PossibleSize(n int64) bool { return n >= 0 && n <= 1<<60 }

// described checks a store's answer about key.
func described(key string, obj remote.Object, err error) (remote.Object, error) {
	obj.Key = key
	if err == nil && !PossibleSize(obj.Size) {
		err = errors.New("origin gave an impossible size")
	}
	return obj, err
}

// Delete removes key at the origin, and leaves the cache as it is.
func (o *Origin) Delete(ctx context.Context, key string, counters *meter.Counters) error {
	return o.Do(ctx, counters, func(ctx context.Context) error { return o.Store().Delete(ctx, key) })
}

// SameUpload is [remote.Object.SameVersion], but tells the same bytes uploaded
// again from the first, as far as the store shows it.
func SameUpload(a, b remote.Object) bool {
	return a.SameVersion(b) && (a.ModTime.IsZero() || b.ModTime.IsZero() || a.ModTime.Equal(b.ModTime)) &&
		(a.VersionID == "" || b.VersionID == "" || a.VersionID == b.VersionID)
}

// DeleteVersion removes one version of an object, or fails with
// [remote.ErrChanged]. Each attempt looks first, since a store may ignore the
// condition, or have none.
func (o *Origin) DeleteVersion(ctx context.Context, version remote.Object, counters *meter.Counters) error {
	err := o.Do(ctx, counters, func(ctx context.Context) error {
		store := o.Store()
		look := func() error {
			now, err := store.Stat(ctx, version.Key)
			if err == nil && !SameUpload(now, version) {
				return remote.ErrChanged
			}
			counters.Requests.Add(1)
			return err
		}
		if err := look(); err != nil {
			return err
		}
		if conditional, ok := store.(remote.VersionDeleter); ok {
			err := conditional.DeleteVersion(ctx, version)
			if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, remote.ErrChanged) {
				return err
			}
			if err := look(); err != nil { // some stores refuse any condition
				return err
			}
		}
		return store.Delete(ctx, version.Key)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Do is [retry.Do] under the origin's settings, until the cache is closed.
func (o *Origin) Do(ctx context.Context, counters *meter.Counters, attempt func(context.Context) error) error {
	ctx, done := retry.Within(ctx, o.f.ctx)
	defer done(nil)
	return retry.Do(ctx, o.Config(), counters, attempt)
}

// detached returns a handle on obj that is good for transfers alone: the table does not have it.
func (o *Origin) detached(obj remote.Object, counters *meter.Counters) *File {
	return &File{detached: &obj, counters: counters, origin: o, f: o.f}
}

// Stream writes all of obj to w, past the cache, and without telling it of obj.
func (o *Origin) Stream(ctx context.Context, w io.Writer, obj remote.Object, counters *meter.Counters) error {
	ctx, done := retry.Within(ctx, o.f.ctx)
	defer done(nil)
	h := o.detached(obj, counters)
	var pri priority
	o.gate.hurry(&pri)
	buf := make([]byte, min(obj.Size, pieceSize))
	for off := int64(0); off < obj.Size; off += pieceSize {
		p := buf[:min(obj.Size-off, pieceSize)]
		if err := h.transfer(ctx, &directSink{p: p, from: off, at: off}, off+int64(len(p)), &pri); err != nil {
			return err
		}
		if _, err := w.Write(p); err != nil {
			return err
		}
	}
	return nil
}

// List calls each with every page of the listing of dir, until it returns false.
func (o *Origin) List(ctx context.Context, dir string, counters *meter.Counters, each func(remote.Page) bool) error {
	return o.ListFor(ctx, NewQuestion(), dir, counters, each)
}

// ListFor is [Origin.List] on behalf of those who wait for q.
func (o *Origin) ListFor(ctx context.Context, q Question, dir string, counters *meter.Counters, each func(remote.Page) bool) error {
	for token, seen := "", map[string]bool{}; ; {
		var page remote.Page
		err := o.Do(ctx, counters, func(ctx context.Context) (err error) {
			page, err = o.Store().List(ctx, dir, token)
			o.attempted(q, err)
			return err
		})
		if err != nil || !each(page) || page.Next == "" {
			return err
		}
		if seen[token] = true; seen[page.Next] {
			return errors.New("origin's listing does not advance")
		}
		token = page.Next
	}
}
