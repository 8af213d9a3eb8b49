package s3

import (
	"cmp"
	"encoding/base64"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tiercache/tiercache/internal/s3x"
)

const (
	maxKeys    = 1000
	listedTime = "2006-01-02T15:04:05.000Z"
)

// listObjects serves both versions.
func (c *call) listObjects() error {
	second := c.query.Get("list-type") == "2"
	switch {
	case c.s3 != nil && second:
		return c.relayListing("start-after", c.listAtOrigin)
	case c.s3 != nil:
		return c.relayListing("marker", c.listAtOrigin)
	case !second:
		return c.listFirstVersion()
	}
	token, err := base64.RawURLEncoding.DecodeString(c.query.Get("continuation-token"))
	if err != nil {
		return invalid("the continuation token is not one that this server gave")
	}
	p, err := c.walk(cmp.Or(string(token), c.query.Get("start-after")), len(token) > 0)
	if err != nil {
		return err
	}
	reply := p.document("ListBucketResult")
	reply.add(true, "KeyCount", strconv.Itoa(len(p.files)+len(p.prefixes)))
	reply.add(c.query.Has("start-after"), "StartAfter", c.spell(c.query.Get("start-after")))
	reply.add(c.query.Has("continuation-token"), "ContinuationToken", c.query.Get("continuation-token"))
	reply.add(p.truncated, "NextContinuationToken", base64.RawURLEncoding.EncodeToString([]byte(p.after)))
	if c.query.Get("fetch-owner") == "true" {
		return p.send(reply, "Contents", owner)
	}
	return p.send(reply, "Contents")
}

func (c *call) listFirstVersion() error {
	p, err := c.walk(c.query.Get("marker"), true)
	if err != nil {
		return err
	}
	reply := p.document("ListBucketResult")
	reply.add(true, "Marker", c.spell(c.query.Get("marker")))
	reply.add(p.truncated, "NextMarker", c.spell(p.after))
	return p.send(reply, "Contents", owner)
}

// listVersions shows an origin that is not S3 as a bucket that has never had versioning.
func (c *call) listVersions() error {
	if c.s3 != nil {
		return c.relayListing("key-marker", c.askOnce)
	}
	p, err := c.walk(c.query.Get("key-marker"), true)
	if err != nil {
		return err
	}
	reply := p.document("ListVersionsResult")
	reply.add(true, "KeyMarker", c.spell(c.query.Get("key-marker")))
	reply.add(true, "VersionIdMarker", c.query.Get("version-id-marker"))
	reply.add(p.truncated, "NextKeyMarker", c.spell(p.after))
	reply.add(p.truncated, "NextVersionIdMarker", nullVersion)
	return p.send(reply, "Version", leaf("VersionId", nullVersion), leaf("IsLatest", "true"), owner)
}

func (c *call) listUploads() error {
	if c.s3 == nil {
		return c.answerHere(document("ListMultipartUploadsResult", leaf("Bucket", c.bucket), leaf("IsTruncated", "false")))
	}
	return c.relayListing("key-marker", c.askOnce)
}

// add gives e a child with that text, when that is called for.
func (e *element) add(when bool, name, text string) {
	if when {
		e.Children = append(e.Children, leaf(name, text))
	}
}

// document returns what every kind of listing begins with.
func (p *page) document(name string) element {
	reply := document(name, leaf("Name", p.bucket), leaf("Prefix", p.spell(p.prefix)), leaf("MaxKeys", strconv.Itoa(p.most)),
		leaf("IsTruncated", strconv.FormatBool(p.truncated)))
	reply.add(p.delimiter != "", "Delimiter", p.spell(p.delimiter))
	reply.add(p.query.Get("encoding-type") != "", "EncodingType", "url")
	return reply
}

// send completes reply. Each file is an element of that name, which also has those fields.
func (p *page) send(reply element, name string, fields ...element) error {
	for _, f := range p.files {
		reply.Children = append(reply.Children, branch(name, append([]element{
			leaf("Key", p.spell(f.Key)), leaf("LastModified", cmp.Or(f.ModTime.UTC().Truncate(time.Second), epoch).Format(listedTime)),
			leaf("ETag", foreignETag(f)), leaf("Size", strconv.FormatInt(f.Size, 10)), leaf("StorageClass", "STANDARD"),
		}, fields...)...))
	}
	for _, prefix := range p.prefixes {
		reply.Children = append(reply.Children, branch("CommonPrefixes", leaf("Prefix", p.spell(prefix))))
	}
	return p.answerHere(reply)
}

// spell returns a key as the client has asked for keys.
func (c *call) spell(key string) string {
	if c.query.Get("encoding-type") == "" {
		return key
	}
	return s3x.EscapePath(key)
}

func (c *call) checkEncoding() error {
	if encoding := c.query.Get("encoding-type"); encoding != "" && encoding != "url" {
		return invalid("the only encoding-type is url")
	}
	return nil
}

// A lister asks an S3 origin for a page. marker is the parameter that names the key to begin after.
type lister func(req s3x.Request, marker string) (element, error)

func (c *call) askOnce(req s3x.Request, _ string) (element, error) {
	return c.exchange(c.r.Context(), req)
}

// relayListing asks an S3 origin, which can list flat and from any key.
func (c *call) relayListing(marker string, ask lister) error {
	req, err := c.request()
	if err := cmp.Or(err, c.checkEncoding(), checkKey(c.query.Get("prefix")+"x")); err != nil { // its last element is only the beginning of one
		return err
	}
	req.Query = url.Values{"prefix": {c.s3.Prefix + c.query.Get("prefix")}, "encoding-type": {"url"}} // XML cannot carry every key
	for name := range c.query {
		if value := c.query.Get(name); name == marker && value != "" {
			req.Query.Set(name, c.s3.Prefix+value)
		} else if !req.Query.Has(name) && name != "marker" && name != "start-after" {
			req.Query.Set(name, value)
		}
	}
	reply, err := ask(req, marker)
	if err != nil {
		return err
	}
	if c.dropOwnMarker(&reply) && reply.field("IsTruncated") == "true" {
		// The marker has taken an entry's place, and clients go on from a page's last entry.
		req.Query, req.Header = maps.Clone(req.Query), req.Header.Clone()
		req.Query.Set(marker, c.s3.Prefix)
		if after, err := ask(req, marker); err == nil { // a directory bucket cannot begin after a key
			reply = after
			reply.remove("StartAfter")
		}
	}
	if err := c.localize(&reply); err != nil {
		return err
	}
	c.sendXML(http.StatusOK, reply)
	return nil
}

// dropOwnMarker takes the marker of the origin's own folder out of a listing, and reports whether it was there.
func (c *call) dropOwnMarker(reply *element) bool {
	before := len(reply.Children)
	encoding := element{Children: []element{leaf("EncodingType", reply.field("EncodingType"))}}
	reply.Children = slices.DeleteFunc(reply.Children, func(e element) bool {
		return c.s3.Prefix != "" && isEntry(e) && keyIn(&encoding, e.field("Key")) == c.s3.Prefix
	})
	return len(reply.Children) < before
}
