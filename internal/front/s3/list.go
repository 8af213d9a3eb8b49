package s3

import (
	"cmp"
	"encoding/base64"
	"errors"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const (
	maxKeys    = 1000
	listedTime = "2006-01-02T15:04:05.000Z"
)

// listObjects serves both versions.
func (c *call) listObjects() error {
	most, err := c.number("max-keys", maxKeys)
	second := c.query.Get("list-type") == "2"
	switch encoding := c.query.Get("encoding-type"); {
	case err != nil:
		return err
	case encoding != "" && encoding != "url":
		return invalid("the only encoding-type is url")
	case c.s3 != nil && second:
		return c.relayListing("start-after", c.listAtOrigin)
	case c.s3 != nil:
		return c.relayListing("marker", c.listAtOrigin)
	}
	p := page{call: c, prefix: c.query.Get("prefix"), delimiter: c.query.Get("delimiter"), after: c.query.Get("marker"), room: most}
	if second {
		token, err := base64.RawURLEncoding.DecodeString(c.query.Get("continuation-token"))
		if err != nil {
			return invalid("the continuation token is not one that this server gave")
		}
		p.after = cmp.Or(string(token), c.query.Get("start-after"))
	}
	dir := p.prefix[:strings.LastIndex(p.prefix, "/")+1]
	if most > 0 && (dir == "" || remote.CheckKey(strings.TrimSuffix(dir, "/")) == nil) {
		if err := p.walk(dir); err != nil {
			return err
		}
	}

	reply := document("ListBucketResult", leaf("Name", c.bucket), leaf("Prefix", c.spell(p.prefix)), leaf("MaxKeys", strconv.Itoa(most)),
		leaf("IsTruncated", strconv.FormatBool(p.truncated)))
	add := func(when bool, name, text string) {
		if when {
			reply.Children = append(reply.Children, leaf(name, text))
		}
	}
	add(p.delimiter != "", "Delimiter", c.spell(p.delimiter))
	add(c.query.Get("encoding-type") != "", "EncodingType", "url")
	add(!second, "Marker", c.spell(c.query.Get("marker")))
	add(!second && p.truncated, "NextMarker", c.spell(p.after))
	add(second, "KeyCount", strconv.Itoa(most-p.room))
	add(second && c.query.Has("start-after"), "StartAfter", c.spell(c.query.Get("start-after")))
	add(second && c.query.Has("continuation-token"), "ContinuationToken", c.query.Get("continuation-token"))
	add(second && p.truncated, "NextContinuationToken", base64.RawURLEncoding.EncodeToString([]byte(p.after)))
	reply.Children = append(append(reply.Children, p.objects...), p.prefixes...)
	sendXML(c, http.StatusOK, reply)
	return nil
}

// spell returns a key as the client has asked for keys.
func (c *call) spell(key string) string {
	if c.query.Get("encoding-type") == "" {
		return key
	}
	return s3x.EscapePath(key)
}

// A page is part of a listing that is made from the catalog, for an origin that is not S3.
type page struct {
	*call
	prefix, delimiter string
	after             string // the last key or common prefix that was given
	room              int
	truncated         bool
	objects, prefixes []element
}

// walk adds what lies below dir, which is empty or ends in a slash, in the order of whole keys.
func (p *page) walk(dir string) error {
	l, err := p.shard.Tree().List(p.r.Context(), strings.TrimSuffix(dir, "/"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	// The keys below "a" come after "a-b", so a directory waits for the names that extend its own.
	var waiting []string
	enter := func(before string) {
		for n := len(waiting) - 1; n >= 0 && err == nil && (before == "" || waiting[n] < before); n-- {
			waiting, err = waiting[:n], p.enter(waiting[n])
		}
	}
	for i := p.start(l, dir); i < l.Len() && !p.truncated && err == nil; i++ {
		e := l.At(i)
		key := dir + e.Name
		if !strings.HasPrefix(key, p.prefix) && key > p.prefix {
			break
		}
		enter(key)
		if e.File && err == nil {
			if !e.Version.ChangeTime.IsZero() && p.shard.Source().IsCommitted(e.Version) { // as a read would show it
				e.Version = workingset.Portable(e.Version)
			}
			p.add(key, &e.Version)
		}
		if e.Dir {
			waiting = append(waiting, key+"/")
		}
	}
	enter("")
	return err
}

// start returns the first entry of dir that may have keys for the page.
func (p *page) start(l *catalog.Listing, dir string) int {
	from, within := strings.CutPrefix(max(p.after, p.prefix), dir)
	if !within {
		return 0
	} else if cut := strings.IndexFunc(from, func(c rune) bool { return c <= '/' }); cut >= 0 {
		from = from[:cut]
	}
	return sort.Search(l.Len(), func(i int) bool { return l.At(i).Name >= from })
}

func (p *page) enter(dir string) error {
	switch {
	case p.truncated || !strings.HasPrefix(dir, p.prefix) || (dir < p.after && !strings.HasPrefix(p.after, dir)):
	case p.delimiter != "" && strings.Contains(dir[len(p.prefix):], p.delimiter):
		p.add(dir, nil)
	default:
		return p.walk(dir)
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
	case p.room == 0:
		p.truncated = true
		return
	case version == nil:
		p.prefixes = append(p.prefixes, branch("CommonPrefixes", leaf("Prefix", p.spell(key))))
	default:
		p.objects = append(p.objects, branch("Contents", leaf("Key", p.spell(key)),
			leaf("LastModified", cmp.Or(version.ModTime.UTC().Truncate(time.Second), epoch).Format(listedTime)),
			leaf("ETag", web.ETag(*version)), leaf("Size", strconv.FormatInt(version.Size, 10)), leaf("StorageClass", "STANDARD")))
	}
	p.room, p.after = p.room-1, key
}

func (c *call) listUploads() error {
	return c.relayListing("key-marker", func(query url.Values, _ string) (element, error) {
		return c.exchange(c.r.Context(), s3x.Request{Method: http.MethodGet, Query: query, Header: http.Header{}})
	})
}

// relayListing asks an S3 origin, which can list flat and from any key. marker is the parameter that names one.
func (c *call) relayListing(marker string, ask func(query url.Values, marker string) (element, error)) error {
	if err := errors.Join(c.needS3(), checkKey(c.query.Get("prefix"))); err != nil {
		return err
	}
	query := url.Values{"prefix": {c.s3.Prefix + c.query.Get("prefix")}, "encoding-type": {"url"}} // XML cannot carry every key
	for name := range c.query {
		if value := c.query.Get(name); name == marker && value != "" {
			query.Set(name, c.s3.Prefix+value)
		} else if !query.Has(name) && name != "marker" && name != "start-after" {
			query.Set(name, value)
		}
	}
	reply, err := ask(query, marker)
	if err != nil {
		return err
	}
	reply.Children = slices.DeleteFunc(reply.Children, func(e element) bool { // the marker of the origin's own folder
		return e.XMLName.Local == "Contents" && c.s3.Prefix != "" && keyIn(&reply, e.field("Key")) == c.s3.Prefix
	})
	if err := c.localize(&reply); err != nil {
		return err
	}
	sendXML(c, http.StatusOK, reply)
	return nil
}
