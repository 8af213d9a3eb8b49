package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

// source returns a GET of what the call copies, with the conditions on that. The caller ends it.
func (c *call) source() (*call, error) {
	name, version, versioned := strings.Cut(c.r.Header.Get(copySource), "?versionId=")
	name, err := url.QueryUnescape(name) // as in S3, a plus is a space
	id, idErr := url.PathUnescape(version)
	from := &call{Server: c.Server, r: c.r.Clone(c.r.Context()), set: c.set, caller: c.caller, query: url.Values{}}
	from.bucket, from.key, _ = strings.Cut(strings.TrimPrefix(name, "/"), "/")
	if err != nil || idErr != nil || from.bucket == "" || fileOf(from.key) == "" || strings.ContainsAny(version, "&?") {
		return nil, invalid("x-amz-copy-source must be BUCKET/KEY, escaped")
	} else if err := cmp.Or(from.authorize(from.bucket, front.Read), from.checkObject(from.key)); err != nil {
		return nil, err
	}
	if versioned {
		from.query.Set("versionId", id)
	}
	from.r.Method, from.r.URL.RawQuery, from.r.Header = http.MethodGet, "", http.Header{}
	for name, values := range c.r.Header {
		if field, ok := strings.CutPrefix(name, copySource+"-"); ok && (strings.HasPrefix(field, "If-") || field == "Range") {
			from.r.Header[field] = values
		} else if ok {
			from.r.Header["X-Amz-"+field] = values
		} else if name == expectedSourceOwner {
			from.r.Header[expectedOwner] = values
		}
	}
	return from, nil
}

// copy serves CopyObject and UploadPartCopy. The origin makes the copy if it has the source too,
// under the same credentials. Otherwise the bytes go through this node.
func (c *call) copy(req s3x.Request, ended func(outcome)) error {
	c.record.Op = map[bool]string{false: "CopyObject", true: "UploadPartCopy"}[c.query.Has("uploadId")]
	from, err := c.source()
	if err != nil {
		return err
	}
	defer from.end()
	c.record.Source = from.bucket + "/" + from.key
	if err := from.locate(front.Read); err != nil {
		return err
	} else if from.s3 == nil || from.s3.Account != c.s3.Account {
		return c.copyThrough(from, req, ended)
	}
	source := s3x.EscapePath(from.s3.Name + "/" + from.s3.Prefix + from.key)
	if from.query.Has("versionId") {
		source += "?" + s3x.EncodeQuery(from.query)
	}
	req.Header.Set(copySource, source)
	resp, err := c.send(c.r.Context(), req)
	if err != nil {
		ended(outcome{err: err})
		return err
	}
	return c.answer(resp, ended)
}

// copyThrough reads the source through the cache, and sends it as the body of req.
func (c *call) copyThrough(from *call, req s3x.Request, ended func(outcome)) error {
	if err := cmp.Or(c.checkDirectives(), from.checkSource(), from.checkOwner()); err != nil {
		return err
	}
	opened, err := from.openSource()
	if errors.Is(err, errAskOrigin) {
		return s3x.Errorf(http.StatusNotFound, "NoSuchVersion", "the source has no such version that can be copied")
	} else if err != nil {
		return err
	}
	defer opened.Close()
	described := http.Header{}
	c.Describe(described, from.shard, opened.Object)
	if modified, err := judge(from.r.Header, described); err != nil || !modified {
		return cmp.Or(err, errPrecondition)
	}
	off, n, err := from.copiedRange(opened.Object.Size, c.query.Has("uploadId"))
	if err != nil {
		return err
	} else if err := cmp.Or(c.describeCopy(from, described, req.Header), c.chooseChecksum(from, req.Header)); err != nil {
		return err
	}
	body, filled := fill(c.r.Context(), opened, off, n)
	req.Body, req.Length = body, n
	if err := sigv4.AddTrailer(&req); err != nil {
		return cmp.Or(err, filled())
	}
	resp, err := c.send(c.r.Context(), req)
	if readErr := filled(); err != nil {
		ended(outcome{err: err})
		return cmp.Or(readErr, err)
	}
	_ = resp.Body.Close()
	c.shard.Counters().UploadedBytes.Add(n)
	ended(outcome{header: resp.Header})
	c.answerCopy(resp.Header, opened.Object.VersionID)
	return nil
}

func (c *call) checkDirectives() error {
	for _, name := range []string{"X-Amz-Metadata-Directive", "X-Amz-Tagging-Directive"} {
		if value := c.r.Header.Get(name); value != "" && value != "COPY" && value != "REPLACE" {
			return invalid("%s must be COPY or REPLACE", strings.ToLower(name))
		}
	}
	return nil
}

// checkSource returns nil if the call's object can be read for a copy to another store.
func (c *call) checkSource() error {
	_, _, oneRange := web.OneRange(c.r.Header.Get("Range"), 1)
	switch {
	case !oneRange:
		return invalid("x-amz-copy-source-range must be bytes=FIRST-LAST")
	case c.hasEncryption():
		return unsupported("a copy between two stores cannot read a source that is encrypted with a customer's key")
	case c.s3 != nil && c.query.Get("versionId") == nullVersion:
		return unsupported("a copy between two stores cannot read the version null")
	case c.s3 != nil && c.target.Shard == nil && remote.CheckKey(strings.TrimSuffix(c.key, "/")) != nil:
		return unsupported(`a copy between two stores cannot read a key that has an empty or "." element`)
	case c.s3 != nil:
		return nil
	}
	return c.checkRead()
}

// openSource is open for a copy. The cache has no file for a folder's marker, so an S3 origin is asked about that.
func (c *call) openSource() (web.Opened, error) {
	if c.s3 == nil || c.target.Shard != nil {
		return c.open(c.freshness())
	}
	resp, err := c.head(c.r.Context(), question{versionID: c.query.Get("versionId")})
	switch {
	case isAnswer(err) && failureOf(err).Status == http.StatusNotFound:
		return web.Opened{}, errNoSuchKey
	case err != nil:
		return web.Opened{}, err
	case resp.ContentLength != 0:
		return web.Opened{}, unsupported("a copy between two stores cannot read the data of a key that ends in a slash")
	}
	return web.Opened{Object: httpx.Describe(c.key, resp), Confirmed: true}, nil
}

// chooseChecksum names in h the checksum that the origin would have taken: that of a part's upload, or that of the source.
func (c *call) chooseChecksum(from *call, h http.Header) error {
	const field = "X-Amz-Checksum-Algorithm"
	switch {
	case c.query.Has("uploadId"):
		query := url.Values{"uploadId": c.query["uploadId"], "max-parts": {"1"}}
		upload, err := c.exchange(c.r.Context(), s3x.Request{Method: http.MethodGet, Key: c.s3.Prefix + c.key, Query: query, Header: http.Header{}})
		if err != nil && !isAnswer(err) { // one who may not list parts may still add one
			return err
		}
		if algorithm := upload.field("ChecksumAlgorithm"); algorithm != "" && algorithm != "null" {
			h.Set(field, algorithm)
		}
	case from.s3 != nil && h.Get(field) == "":
		resp, err := from.head(c.r.Context(), question{versionID: from.query.Get("versionId"), checksums: true})
		if err != nil {
			return err
		}
		for name := range resp.Header {
			if algorithm, ok := strings.CutPrefix(name, "X-Amz-Checksum-"); ok && algorithm != "Type" {
				h.Set(field, strings.ToUpper(algorithm))
			}
		}
	}
	return nil
}

// fill returns a reader of n bytes from off. filled ends that, and returns why they could not be read, or nil.
func fill(ctx context.Context, opened web.Opened, off, n int64) (_ io.Reader, filled func() error) {
	ctx, cancel := context.WithCancel(ctx)
	r, w := io.Pipe()
	done := make(chan error, 1)
	go func() {
		var err error
		if n > 0 {
			_, err = opened.File.WriteRange(ctx, w, off, n)
		}
		if ctx.Err() != nil || errors.Is(err, io.ErrClosedPipe) {
			done <- nil
		} else {
			done <- err
		}
		w.CloseWithError(err)
	}()
	return r, func() error {
		cancel()
		_ = r.Close()
		return <-done
	}
}

// copiedRange returns what x-amz-copy-source-range names of an object of that size.
func (c *call) copiedRange(size int64, isPart bool) (off, n int64, err error) {
	asked := c.r.Header.Get("Range")
	off, n, _ = web.OneRange(asked, size)
	if asked != "" && (!isPart || n == 0 || asked != fmt.Sprintf("bytes=%d-%d", off, off+n-1)) {
		return 0, 0, invalid("x-amz-copy-source-range is for a part, and must be bytes=FIRST-LAST within the source's %d bytes", size)
	}
	return off, n, nil
}

// describeCopy turns the header of a copy into that of a write. described is the source's.
func (c *call) describeCopy(from *call, described, h http.Header) error {
	replaces := func(directive string) bool {
		return c.query.Has("uploadId") || h.Get(directive) == "REPLACE"
	}
	if !replaces("X-Amz-Metadata-Directive") {
		maps.DeleteFunc(h, func(name string, _ []string) bool { return metadataFields.has(name) })
		for name, values := range described {
			if field := http.CanonicalHeaderKey(name); metadataFields.has(field) {
				h[field] = values
			}
		}
	}
	if !replaces("X-Amz-Tagging-Directive") {
		h.Del("X-Amz-Tagging")
		if tags, err := from.tags(described); err != nil {
			return err
		} else if len(tags) > 0 {
			h.Set("X-Amz-Tagging", s3x.EncodeQuery(tags))
		}
	}
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		return strings.HasPrefix(name, copySource) || strings.HasSuffix(name, "-Directive") || name == expectedSourceOwner || name == "Content-Md5"
	})
	return nil
}

// tags returns those of the call's object, which has that header.
func (c *call) tags(described http.Header) (url.Values, error) {
	if c.s3 == nil || described["X-Amz-Tagging-Count"] == nil {
		return nil, nil
	}
	query, tags := maps.Clone(c.query), url.Values{}
	query.Set("tagging", "")
	reply, err := c.exchange(c.r.Context(), s3x.Request{Method: http.MethodGet, Key: c.s3.Prefix + c.key, Query: query, Header: http.Header{}})
	reply.edit(func(_ string, e *element) {
		if e.XMLName.Local == "Tag" {
			tags.Set(e.field("Key"), e.field("Value"))
		}
	})
	return tags, err
}

// answerCopy answers with what the origin has said of the write.
func (c *call) answerCopy(written http.Header, sourceID string) {
	when, err := http.ParseTime(written.Get("Date"))
	if err != nil {
		when = time.Now()
	}
	name := map[bool]string{false: "CopyObjectResult", true: "CopyPartResult"}[c.query.Has("uploadId")]
	reply := document(name, leaf("ETag", written.Get("ETag")), leaf("LastModified", when.UTC().Format(listedTime)))
	for name, values := range passedOn(written) {
		if kind, ok := strings.CutPrefix(name, "X-Amz-Checksum-"); ok && kind != "Type" {
			reply.add(true, "Checksum"+strings.ToUpper(kind), values[0])
		} else if ok {
			reply.add(!c.query.Has("uploadId"), "ChecksumType", values[0])
		} else if strings.HasPrefix(name, "X-Amz-") {
			c.w.Header()[name] = values
		}
	}
	if sourceID != "" {
		c.w.Header().Set("X-Amz-Copy-Source-Version-Id", sourceID)
	}
	c.sendXML(http.StatusOK, reply)
}
