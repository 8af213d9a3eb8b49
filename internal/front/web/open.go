package web

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// Directive returns the argument of one in r's Cache-Control, if it is there.
func Directive(r *http.Request, name string) (argument string, ok bool) {
	return httpx.Directive(strings.Join(r.Header["Cache-Control"], ","), name)
}

// AsFreshAsAsked returns r's context, under which an open heeds its no-cache or max-age.
func AsFreshAsAsked(r *http.Request) context.Context {
	_, noCache := Directive(r, "no-cache")
	if r.Header["Cache-Control"] == nil {
		_, noCache = httpx.Directive(r.Header.Get("Pragma"), "no-cache")
	}
	maxAge, _ := Directive(r, "max-age")
	if noCache {
		maxAge = "0"
	}
	if seconds, err := strconv.ParseUint(maxAge, 10, 31); err == nil {
		return fetch.WithMaxAge(r.Context(), time.Duration(seconds)*time.Second)
	}
	return r.Context()
}

// Open returns the version that r is to have, with its headers. Unless r is a HEAD,
// which must set off no download, it also returns the file, for the caller to close.
func Open(ctx context.Context, r *http.Request, t front.Target) (*engine.File, remote.Object, error) {
	if r.Method == http.MethodHead {
		f, err := t.Shard.Lookup(ctx, t.Name, engine.OpenOptions{})
		if err != nil {
			return nil, remote.Object{}, err
		}
		defer f.Close()
		return nil, f.Object(), nil
	}
	f, err := t.Shard.Open(ctx, t.Name, engine.OpenOptions{First: firstRead(r)})
	if err != nil {
		return nil, remote.Object{}, err
	}
	obj, err := front.Describe(ctx, f, r.Header["Range"] == nil && plain(r))
	if err != nil {
		_ = f.Close()
		return nil, obj, err
	}
	return f, obj, nil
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
