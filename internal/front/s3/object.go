package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

const (
	// nullVersion is the id of an object in a bucket without versioning. Unlike others, it can be overwritten.
	nullVersion = "null"
	maxParts    = 10_000
)

var (
	errRange = s3x.Errorf(http.StatusRequestedRangeNotSatisfiable, "InvalidRange", "The requested range is not satisfiable")
	// errAskOrigin means that only the origin can say what the answer to a read is.
	errAskOrigin = errors.New("the read must be relayed")
)

// getObject serves HEAD too. What the cache cannot be sure to answer as an S3 origin would is relayed.
func (c *call) getObject() error {
	if err := c.checkRead(); errors.Is(err, errAskOrigin) {
		return c.relayRead()
	} else if err != nil {
		return err
	}
	fresh := c.freshness()
	for tries := 1; ; tries++ {
		confirmed, err := c.sendObject(fresh)
		// A client whose condition or range does not fit may know of a newer version than we do.
		outdated := !confirmed && tries == 1 && (errors.Is(err, errPrecondition) || errors.Is(err, errRange))
		if errors.Is(err, errAskOrigin) {
			clear(c.w.Header())
			return c.relayRead()
		} else if tries == front.MaxVersions || (!outdated && !errors.Is(err, remote.ErrChanged)) {
			return err
		}
		clear(c.w.Header())
		fresh = versions.Current
	}
}

func (c *call) freshness() versions.Freshness {
	return web.Freshness(c.r, func(obj remote.Object) string { return c.ETag(c.shard, obj) })
}

// hasEncryption reports whether a read names a key or a kind of encryption. What such a key opens is never cached.
func (c *call) hasEncryption() bool {
	for name := range c.r.Header {
		if strings.HasPrefix(name, "X-Amz-Server-Side-Encryption") {
			return true
		}
	}
	return false
}

// checkRead returns nil if the call can be answered from the cache.
func (c *call) checkRead() error {
	id, ranges := c.query.Get("versionId"), c.r.Header["Range"]
	if c.query.Has("partNumber") {
		if n, err := strconv.Atoi(c.query.Get("partNumber")); err != nil || n < 1 || n > maxParts {
			return invalid("Part number must be an integer between 1 and %d, inclusive", maxParts)
		} else if ranges != nil {
			return s3x.Errorf(http.StatusBadRequest, "InvalidRequest", "Cannot specify both Range header and partNumber query parameter")
		}
	}
	_, _, oneRange := web.OneRange(c.r.Header.Get("Range"), 1)
	switch {
	case c.hasEncryption():
		return errAskOrigin
	case c.s3 != nil && (c.target.Shard == nil || (c.query.Has("versionId") && (id == "" || id == nullVersion)) || !oneRange || len(ranges) > 1):
		return errAskOrigin
	case c.s3 == nil && c.query.Has("versionId") && id != nullVersion:
		return invalid("Invalid version id specified")
	case c.s3 == nil && c.r.Header[expectedOwner] != nil:
		return c.needS3()
	}
	return nil
}

// open returns the version that the call names.
func (c *call) open(fresh versions.Freshness) (web.Opened, error) {
	id := c.query.Get("versionId")
	switch {
	case c.target.Shard == nil:
		return c.openMarker()
	case id == "" || id == nullVersion:
		return web.Open(c.r, c.target, fresh, cmp.Or(c.query.Get("partNumber"), "1") == "1")
	}
	f, version, err := c.shard.OpenByID(c.r.Context(), c.target.Name, id, fresh, func(ctx context.Context) (remote.Object, error) {
		resp, err := c.head(ctx, question{versionID: id})
		if isAnswer(err) {
			return remote.Object{}, errors.Join(errAskOrigin, fs.ErrNotExist) // a HEAD has no body to say why
		} else if err != nil {
			return remote.Object{}, err
		}
		obj := httpx.Describe("", resp)
		if obj.Size <= 0 || obj.VersionID != id || !httpx.StrongETag(obj.ETag) {
			return obj, errAskOrigin
		}
		return obj, nil
	})
	if err != nil {
		return web.Opened{}, err
	}
	return web.NewOpened(c.r, f, version), nil
}

// openMarker is open for a key that no file can have, at an origin that is not S3. An empty directory has a marker.
func (c *call) openMarker() (web.Opened, error) {
	dir, isDir := strings.CutSuffix(c.key, "/")
	if !isDir || remote.CheckKey(dir) != nil {
		return web.Opened{}, errNoSuchKey
	}
	l, err := c.shard.Tree().List(c.r.Context(), dir)
	if errors.Is(err, errors.ErrUnsupported) || (err == nil && l.Len() > 0) {
		err = errNoSuchKey
	}
	return web.Opened{Object: remote.Object{Key: c.key, ContentType: "application/x-directory"}, Confirmed: true}, err
}

// sendObject returns an error only if it has sent nothing. confirmed reports whether the origin was asked for the version.
func (c *call) sendObject(fresh versions.Freshness) (confirmed bool, err error) {
	extras := c.askAhead()
	opened, err := c.open(fresh)
	if err != nil && extras.q.owner != "" { // the guard comes before whatever else is wrong
		return false, errAskOrigin
	} else if err != nil {
		return false, err
	}
	defer opened.Close()
	h := c.w.Header()
	c.Describe(h, c.shard, opened.Object)
	if c.ShowsAge(opened.Age) {
		h.Set("Age", strconv.FormatInt(opened.Age, 10))
	}
	for _, name := range overrides {
		if c.query.Has(name) {
			h.Set(strings.TrimPrefix(name, "response-"), c.query.Get(name))
		}
	}
	added, err := extras.of(opened)
	if err != nil {
		return opened.Confirmed, err
	}
	if modified, err := judge(c.r.Header, h); err != nil {
		return opened.Confirmed, err
	} else if !modified {
		c.w.WriteHeader(http.StatusNotModified)
		return opened.Confirmed, nil
	}
	maps.Copy(h, added.header)
	return opened.Confirmed, c.sendBytes(opened, added.ranges)
}

// sendBytes sends the range of a part if that is given, and otherwise what the request's Range says.
func (c *call) sendBytes(opened web.Opened, ranges string) (err error) {
	h, size := c.w.Header(), opened.Object.Size
	if ranges == "" && rangeApplies(c.r.Header, h) {
		ranges = c.r.Header.Get("Range")
	}
	body := &web.Body{ResponseWriter: c.w, Status: http.StatusOK}
	off, n, ok := web.OneRange(ranges, size)
	switch {
	case !ok || ranges == "" || (size == 0 && strings.HasPrefix(ranges, "bytes=-") && ranges != "bytes=-0"):
		off, n = 0, size // S3 ignores what is not one range of bytes
	case n == 0:
		return withDetails(errRange, http.Header{"Content-Range": {fmt.Sprintf("bytes */%d", size)}},
			leaf("RangeRequested", ranges), leaf("ActualObjectSize", strconv.FormatInt(size, 10)))
	default:
		body.Status = http.StatusPartialContent
		h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", off, off+n-1, size))
	}
	h.Set("Content-Length", strconv.FormatInt(n, 10))
	if opened.File != nil {
		_, err = opened.File.WriteRange(c.r.Context(), body, off, n)
	}
	return body.End(c.r, c.node, &c.node.Traffic.S3, err)
}

// getTagging gives a file of an origin that is not S3 no tags. Clients ask before they copy it.
func (c *call) getTagging() error {
	if c.s3 != nil {
		return c.relayPlainly()
	} else if c.target.Shard == nil {
		return errNoSuchKey
	}
	opened, err := web.Open(c.r, c.target, c.freshness(), false)
	if err != nil {
		return err
	}
	opened.Close()
	return c.answerHere(document("Tagging", branch("TagSet")))
}
