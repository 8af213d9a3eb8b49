package s3

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"sort"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// pagingPause is how long a client may take over a page, and still go on in the listings that it began with.
	pagingPause = 5 * time.Minute
	// lookupsAtOnce bounds the requests for the tags of one page.
	lookupsAtOnce = 32
)

// A cursorKey names the place at which a page ended.
type cursorKey struct{ bucket, prefix, delimiter, after string }

// A cursor has when the latest client to reach that place asked for its first page, and when it got there.
type cursor struct{ began, reached time.Time }

// A page is part of a listing that is made from the catalog, for an origin that is not S3.
type page struct {
	*call
	prefix, delimiter string
	after             string // the last key or common prefix that was given
	most              int
	began             time.Time // when the client asked for its first page

	truncated bool
	files     []remote.Object
	prefixes  []string
}

// walk returns the page that follows that key. continues says that the client may have it from an earlier page.
func (c *call) walk(after string, continues bool) (*page, error) {
	most, err := c.number("max-keys", maxKeys)
	if err := cmp.Or(err, c.checkEncoding()); err != nil {
		return nil, err
	}
	p := &page{call: c, prefix: c.query.Get("prefix"), delimiter: c.query.Get("delimiter"), after: after, most: most, began: time.Now()}
	if last, _ := c.cursors.Get(p.place()); continues && time.Since(last.reached) < pagingPause {
		p.began = last.began
	}
	dir := p.prefix[:strings.LastIndex(p.prefix, "/")+1]
	if most > 0 && (dir == "" || remote.CheckKey(strings.TrimSuffix(dir, "/")) == nil) {
		if err := p.addDirectory(dir); err != nil {
			return nil, err
		}
	}
	if p.truncated {
		next := cursor{p.began, time.Now()}
		if other, _ := c.cursors.Peek(p.place()); other.began.After(next.began) {
			next.began = other.began
		}
		c.cursors.Add(p.place(), next)
	}
	return p, p.agreeWithReads()
}

func (p *page) place() cursorKey { return cursorKey{p.bucket, p.prefix, p.delimiter, p.after} }

// addDirectory adds what lies below dir, which is empty or ends in a slash, in the order of whole keys.
func (p *page) addDirectory(dir string) error {
	tree := p.shard.Tree()
	l, err := tree.ListAsOf(p.r.Context(), strings.TrimSuffix(dir, "/"), p.began)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, fs.ErrPermission) && len(dir) > len(p.prefix):
		tree.Report(tree.Name(dir), "the directory may not be read, so S3 listings leave out what is in it")
		return nil
	case err != nil:
		return err
	case l.Len() == 0 && dir != "":
		p.add(dir, &remote.Object{Key: dir}) // S3 has no directories, but may have a marker
	}
	// The keys below "a" come after "a-b", so a directory waits for the names that extend its own.
	i, waiting := p.start(l, dir)
	enter := func(before string) {
		for n := len(waiting) - 1; n >= 0 && err == nil && (before == "" || waiting[n] < before); n-- {
			waiting, err = waiting[:n], p.enter(waiting[n])
		}
	}
	for ; i < l.Len() && !p.truncated && err == nil; i++ {
		e := l.At(i)
		key := dir + e.Name
		if !strings.HasPrefix(key, p.prefix) && key > p.prefix {
			break
		}
		enter(key)
		if e.File && err == nil {
			p.add(key, &e.Version)
		}
		if e.Dir {
			waiting = append(waiting, key+"/")
		}
	}
	enter("")
	return err
}

// start returns the first entry of dir that may have keys for the page, and the earlier directories that may have too.
func (p *page) start(l *catalog.Listing, dir string) (i int, waiting []string) {
	from, within := strings.CutPrefix(max(p.after, p.prefix), dir)
	if !within {
		return 0, nil
	}
	name, _, _ := strings.Cut(from, "/")
	for i := range len(name) {
		if name[i] < '/' && l.Find(name[:i]).Dir {
			waiting = append(waiting, dir+name[:i]+"/")
		}
	}
	return sort.Search(l.Len(), func(i int) bool { return l.At(i).Name >= name }), waiting
}

func (p *page) enter(dir string) error {
	switch {
	case p.truncated || !strings.HasPrefix(dir, p.prefix) || (dir < p.after && !strings.HasPrefix(p.after, dir)):
	case p.delimiter != "" && strings.Contains(dir[len(p.prefix):], p.delimiter):
		p.add(dir, nil)
	default:
		return p.addDirectory(dir)
	}
	return nil
}

// add gives a key, or the common prefix that it falls under. That of a directory always does.
func (p *page) add(key string, version *remote.Object) {
	rest, wanted := strings.CutPrefix(key, p.prefix)
	if i := strings.Index(rest, p.delimiter); wanted && p.delimiter != "" && i >= 0 {
		key, version = key[:len(p.prefix)+i+len(p.delimiter)], nil
	}
	switch {
	case !wanted || key <= p.after || p.truncated:
		return
	case len(p.files)+len(p.prefixes) == p.most:
		p.truncated = true
		return
	case version == nil:
		p.prefixes = append(p.prefixes, key)
	case !version.ChangeTime.IsZero() && p.shard.Source().IsCommitted(*version): // as a read would show it
		p.files = append(p.files, workingset.Portable(*version))
	default:
		p.files = append(p.files, *version)
	}
	p.after = key
}

// agreeWithReads gives each file the version that a read would. A web server may list no ETag, or
// another than it sends. So one file is looked up, and all of them unless that agrees with the listing.
func (p *page) agreeWithReads() error {
	first := slices.IndexFunc(p.files, func(f remote.Object) bool { return !isMarker(f) })
	if !p.shard.Source().IsWeb() || first < 0 {
		return nil
	}
	listed := p.files[first]
	if err := p.lookUp(&p.files[first]); err != nil {
		return err
	}
	agrees := foreignETag(listed) == foreignETag(p.files[first])
	var lookups errgroup.Group
	lookups.SetLimit(lookupsAtOnce)
	for i := first + 1; i < len(p.files); i++ {
		if f := &p.files[i]; !isMarker(*f) && (!agrees || httpx.StrongETag(f.ETag) != httpx.StrongETag(listed.ETag)) {
			lookups.Go(func() error { return p.lookUp(f) })
		}
	}
	return lookups.Wait()
}

// lookUp replaces a listed version with that of a read. One that the node knows will do, if it has the listed size and time.
func (p *page) lookUp(listed *remote.Object) error {
	req := versions.Request{Key: listed.Key, Counters: p.shard.Counters(), Freshness: versions.Freshness{Tolerate: policies.Never}}
	version, _, err := p.shard.Source().Version(p.r.Context(), req)
	if err != nil || version.Size != listed.Size || !version.ModTime.Equal(listed.ModTime) {
		req.Freshness = versions.Current
		version, _, err = p.shard.Source().Version(p.r.Context(), req)
	}
	if err == nil {
		*listed = version
	} else if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) { // a read will say so
		return err
	}
	return nil
}
