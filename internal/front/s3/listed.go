package s3

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

const (
	// maxTokens bounds the continuation tokens of which the place in the listing is remembered.
	maxTokens = 4096
	// The replies that are kept for stale_if_error are at most so many, and so large together.
	maxKeptPages, maxKeptBytes = 1 << 16, 64 << 20
)

// A pageKey names a page of a bucket's listing, by its query or by the token that leads to it.
type pageKey struct{ bucket, id string }

// A keptPage is the origin's reply to a listing.
type keptPage struct {
	xml   []byte
	stamp versions.Stamp
}

// listings is what the front remembers of the listings that it has relayed.
type listings struct {
	mu        sync.Mutex
	lastKeys  *simplelru.LRU[pageKey, string] // of the page that gave each token
	kept      *simplelru.LRU[pageKey, keptPage]
	keptBytes int
}

func (l *listings) init() {
	l.lastKeys, _ = simplelru.NewLRU[pageKey, string](maxTokens, nil)
	l.kept, _ = simplelru.NewLRU(maxKeptPages, func(key pageKey, p keptPage) { l.keptBytes -= len(key.id) + len(p.xml) })
}

// keep replaces the page with p. An empty one stands for a refusal, which an older reply must not undo.
func (l *listings) keep(key pageKey, p keptPage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if old, _ := l.kept.Peek(key); old.stamp.After(p.stamp) {
		return
	}
	l.kept.Remove(key)
	l.kept.Add(key, p)
	l.keptBytes += len(key.id) + len(p.xml)
	for l.keptBytes > maxKeptBytes {
		l.kept.RemoveOldest()
	}
}

// stalePage returns the kept page, if the client may have it while the origin cannot answer.
func (c *call) stalePage(key pageKey) (keptPage, bool) {
	c.listings.mu.Lock()
	p, _ := c.listings.kept.Get(key)
	c.listings.mu.Unlock()
	o, prefix := c.shard.Source(), c.query.Get("prefix")
	return p, p.xml != nil && versions.Trusted(o.StaleIfError(prefix), p.stamp.Time) && !o.WrittenSince(prefix, p.stamp)
}

// listAtOrigin is the [lister] of a bucket's objects.
func (c *call) listAtOrigin(req s3x.Request, marker string) (element, error) {
	o, key := c.shard.Source(), pageKey{c.bucket, req.Query.Encode() + " " + url.Values(req.Header).Encode()}
	if _, ok := c.stalePage(key); !ok {
		return c.askForPage(c.r.Context(), origin.NewQuestion(), key, req, marker)
	}
	// The request goes on if this client is given the kept page, so that its answer can end the outage.
	question, answered := origin.NewQuestion(), make(chan struct{})
	var reply element
	var err error
	own := *c
	go func() {
		defer close(answered)
		reply, err = own.askForPage(context.WithoutCancel(c.r.Context()), question, key, req, marker)
	}()
	if o.Await(c.r.Context(), question, answered) != nil || (err != nil && !isAnswer(err)) {
		if p, ok := c.stalePage(key); ok {
			c.shard.Counters().StaleAnswers.Add(1)
			return parseElement(p.xml)
		}
	}
	select {
	case <-answered:
		return reply, err
	case <-c.r.Context().Done():
		return element{}, context.Cause(c.r.Context())
	}
}

// isAnswer reports whether err is the origin's word on the request, such as a denial, and not its failure.
func isAnswer(err error) bool {
	refused, ok := errors.AsType[refusal](err)
	return ok && refused.status < http.StatusInternalServerError && refused.status != http.StatusTooManyRequests
}

// askForPage relays a listing, and has the node take in what it shows before the client can ask for any of that.
func (c *call) askForPage(ctx context.Context, q origin.Question, key pageKey, req s3x.Request, marker string) (element, error) {
	o := c.shard.Source()
	stamp := o.Now()
	reply, err := c.exchange(ctx, req)
	if isAnswer(err) {
		o.Attempted(q, stamp.Time, nil)
		c.listings.keep(key, keptPage{stamp: stamp})
	} else {
		o.Attempted(q, stamp.Time, err)
	}
	if err != nil {
		return reply, err
	}
	o.ObserveListing(c.listingOf(&reply, stamp, marker))
	if o.StaleIfError(c.query.Get("prefix")) > policies.Immediately {
		c.listings.keep(key, keptPage{reply.appendTo(nil), stamp})
	}
	return reply, nil
}

// listingOf returns what reply shows, and which keys it speaks of.
func (c *call) listingOf(reply *element, stamp versions.Stamp, marker string) versions.Listing {
	files, groups := map[string]remote.Object{}, map[string]bool{}
	var first, last string
	for _, e := range reply.Children {
		isFile := e.XMLName.Local == "Contents"
		name := e.field("Prefix")
		if isFile {
			name = e.field("Key")
		}
		key, ours := strings.CutPrefix(keyIn(reply, name), c.s3.Prefix)
		if !ours || key == "" {
			continue
		}
		if isFile {
			size, _ := strconv.ParseInt(e.field("Size"), 10, 64)
			modified, _ := time.Parse(time.RFC3339, e.field("LastModified"))
			files[key] = remote.Object{Key: key, Size: size, ETag: `"` + strings.Trim(e.field("ETag"), `"`) + `"`, ModTime: modified.Truncate(time.Second)}
		} else {
			groups[key] = true
		}
		if first == "" || key < first {
			first = key
		}
		last = max(last, key)
	}
	l := versions.Listing{
		Stamp: stamp, Prefix: c.query.Get("prefix"), Delimiter: c.query.Get("delimiter"), After: c.query.Get(marker), Keys: maps.Keys(files),
		HasGroup: func(group string) bool { return groups[group] },
		File: func(key string) (remote.Object, bool) {
			obj, ok := files[key]
			return obj, ok
		},
	}
	c.listings.mu.Lock()
	defer c.listings.mu.Unlock()
	if token := c.query.Get("continuation-token"); token != "" {
		var known bool
		l.After, known = c.listings.lastKeys.Get(pageKey{c.bucket, token})
		if !known { // another node gave it out
			l.After, l.From = "", cmp.Or(first, "\xff")
		}
	}
	if reply.field("IsTruncated") != "false" || c.query.Get("max-keys") == "0" {
		l.Through = cmp.Or(last, "\x00")
	}
	if token := reply.field("NextContinuationToken"); token != "" && last != "" {
		c.listings.lastKeys.Add(pageKey{c.bucket, token}, last)
	}
	return l
}
