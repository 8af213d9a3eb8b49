package web

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// Directive returns the argument of one in r's Cache-Control, if it is there.
func Directive(r *http.Request, name string) (argument string, ok bool) {
	return httpx.Directive(strings.Join(r.Header["Cache-Control"], ","), name)
}

// Freshness returns what r's no-cache, max-age and If-Match come to. etagOf gives the tag that r's front shows for a version.
func Freshness(r *http.Request, etagOf func(remote.Object) string) (fresh versions.Freshness) {
	_, noCache := Directive(r, "no-cache")
	if r.Header["Cache-Control"] == nil {
		_, noCache = httpx.Directive(r.Header.Get("Pragma"), "no-cache")
	}
	maxAge, _ := Directive(r, "max-age")
	if noCache {
		return versions.Current
	} else if maxAge != "" {
		if seconds, err := strconv.ParseUint(maxAge, 10, 31); err == nil {
			fresh.MaxAge = max(policies.Duration(time.Duration(seconds)*time.Second), policies.Immediately)
		}
	}
	// A client that downloads in ranges has seen the version, and names it in each.
	if tag := r.Header.Get("If-Match"); tag != "" && r.Method == http.MethodGet && (r.Header["Range"] != nil || strings.Contains(r.URL.RawQuery, "partNumber=")) {
		fresh.Names = func(obj remote.Object) bool {
			etag := etagOf(obj)
			return httpx.StrongETag(etag) && strings.Trim(etag, `"`) == strings.Trim(tag, `"`)
		}
	}
	return fresh
}

// Opened is the version that a request is to have.
type Opened struct {
	// File is nil for a HEAD, which must set off no download.
	File   *engine.File
	Object remote.Object
	// Age is in seconds, as its header has it.
	Age int64
	// Confirmed is set if the origin was asked for it.
	Confirmed bool
	// ID is that of the table's entry.
	ID uint64
}

// Close closes the file, if there is one.
func (o Opened) Close() {
	if o.File != nil {
		_ = o.File.Close()
	}
}

// Open returns the version that r is to have, with its headers. With download unset, it fetches none of it.
func Open(r *http.Request, t front.Target, fresh versions.Freshness, download bool) (Opened, error) {
	open, opts := t.Shard.Lookup, engine.OpenOptions{Freshness: fresh}
	download = download && r.Method != http.MethodHead
	if download {
		open, opts.First = t.Shard.Open, firstRead(r)
	}
	f, err := open(r.Context(), t.Name, opts)
	if err != nil {
		return Opened{}, err
	}
	obj, err := front.Describe(r.Context(), f, download && r.Header["Range"] == nil && plain(r))
	if err != nil {
		_ = f.Close()
		return Opened{}, err
	}
	return NewOpened(r, f, obj), nil
}

// NewOpened takes over f, which obj describes, for r.
func NewOpened(r *http.Request, f *engine.File, obj remote.Object) Opened {
	front.NoteSize(r.Context(), obj.Size)
	opened := Opened{f, obj, int64(f.Age() / time.Second), f.Confirmed(), f.Handle().Entry().ID()}
	if r.Method == http.MethodHead {
		opened.Close()
		opened.File = nil
	}
	return opened
}

// A Body holds a reply's status back until there is a first byte, so that an error can still take its place.
type Body struct {
	http.ResponseWriter
	Status int
	// Sent is set once the status has gone.
	Sent bool
}

// Send sends the status, if that has not been done.
func (b *Body) Send() {
	if !b.Sent {
		b.Sent = true
		b.WriteHeader(cmp.Or(b.Status, http.StatusOK))
	}
}

func (b *Body) Write(p []byte) (int, error) {
	b.Send()
	n, err := b.ResponseWriter.Write(p)
	return n, front.FromClient(err)
}

// End takes the outcome of writing the body to r's client, and returns an error only if nothing has been
// sent. Otherwise it breaks the connection, so that no client takes a short body for a whole one.
func (b *Body) End(r *http.Request, node *front.Node, traffic *meter.Front, err error) error {
	if err == nil {
		b.Send()
	} else if b.Sent {
		if r.Context().Err() == nil && !front.ClientGone(err) {
			traffic.Errors.Add(1)
			node.Logger.Warn("broke off a reply", "path", r.URL.Path, "error", err)
		}
		panic(http.ErrAbortHandler)
	}
	return err
}
