package s3

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

const customerKey = "X-Amz-Server-Side-Encryption-Customer-Algorithm"

var (
	errPrecondition = s3x.Errorf(http.StatusPreconditionFailed, "PreconditionFailed", "At least one of the pre-conditions you specified did not hold")
	errRange        = s3x.Errorf(http.StatusRequestedRangeNotSatisfiable, "InvalidRange", "The requested range is not satisfiable")

	// epoch is the time of a file that has none. Some clients fail without.
	epoch = time.Unix(0, 0).UTC()
)

// getObject serves HEAD too.
func (c *call) getObject() error {
	special := c.query.Has("versionId") || c.query.Has("partNumber") || c.r.Header[customerKey] != nil
	switch {
	case c.target.Shard == nil && c.s3 == nil:
		return errNoSuchKey
	case c.target.Shard == nil || special:
		return c.relayRead()
	}
	fresh := web.Freshness(c.r)
	for tries := 1; ; tries++ {
		confirmed, err := c.sendObject(fresh)
		// A client whose condition or range does not fit may know of a newer version than we do.
		outdated := !confirmed && tries == 1 && (errors.Is(err, errPrecondition) || errors.Is(err, errRange))
		if tries == front.MaxVersions || (!outdated && !errors.Is(err, remote.ErrChanged)) {
			return err
		}
		clear(c.w.Header())
		fresh = versions.Current
	}
}

// sendObject returns an error only if it has sent nothing. confirmed reports whether the origin was asked for the version.
func (c *call) sendObject(fresh versions.Freshness) (confirmed bool, err error) {
	opened, err := web.Open(c.r, c.target, fresh, true)
	if err != nil {
		return false, err
	}
	defer opened.Close()
	return opened.Confirmed, c.sendOpened(opened)
}

func (c *call) sendOpened(opened web.Opened) (err error) {
	f, obj, h := opened.File, opened.Object, c.w.Header()
	c.Describe(h, obj)
	if c.ShowsAge(opened.Age) {
		h.Set("Age", strconv.FormatInt(opened.Age, 10))
	}
	for _, name := range overrides {
		if c.query.Has(name) {
			h.Set(strings.TrimPrefix(name, "response-"), c.query.Get(name))
		}
	}
	if modified, err := judge(c.r.Header, h); err != nil {
		return err
	} else if !modified {
		c.w.WriteHeader(http.StatusNotModified)
		return nil
	}

	body, off, n := &web.Body{ResponseWriter: c.w, Status: http.StatusOK}, int64(0), obj.Size
	// S3 ignores what is not one range of bytes.
	if spec, inBytes := strings.CutPrefix(c.r.Header.Get("Range"), "bytes="); inBytes {
		switch from, length, ok := web.ParseRange(spec, obj.Size); {
		case !ok || (obj.Size == 0 && spec[0] == '-' && spec != "-0"):
		case length == 0:
			h.Set("Content-Range", fmt.Sprintf("bytes */%d", obj.Size))
			return errRange
		default:
			body.Status, off, n = http.StatusPartialContent, from, length
			h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", off, off+n-1, obj.Size))
		}
	}
	h.Set("Content-Length", strconv.FormatInt(n, 10))
	if f != nil {
		_, err = f.WriteRange(c.r.Context(), body, off, n)
	}
	return body.End(c.r, c.node, &c.node.Traffic.S3, err)
}

// Describe implements [web.Protocol].
func (*Server) Describe(h http.Header, obj remote.Object) {
	web.Describe(h, obj)
	if h["Last-Modified"] == nil {
		h.Set("Last-Modified", epoch.Format(http.TimeFormat))
	}
	if obj.VersionID != "" {
		h.Set("X-Amz-Version-Id", obj.VersionID)
	}
	lowerMetadata(h)
}

// ShowsAge implements [web.Protocol]. A reply that is current looks as S3's does.
func (*Server) ShowsAge(seconds int64) bool { return seconds > 0 }

// lowerMetadata spells the names of user metadata as S3 does. Some clients hand them on as they come.
func lowerMetadata(h http.Header) {
	for name, values := range h {
		if strings.HasPrefix(name, "X-Amz-Meta-") {
			h[strings.ToLower(name)] = values
			delete(h, name)
		}
	}
}

// judge applies a request's conditions to the object that has those headers. A tag outranks a time.
func judge(request, object http.Header) (modified bool, err error) {
	changed, _ := http.ParseTime(object.Get("Last-Modified"))
	holds := func(tagField, timeField string) (same, asked bool) {
		if tags := request.Get(tagField); tags != "" {
			return matches(tags, object.Get("ETag")), true
		}
		since, err := http.ParseTime(request.Get(timeField))
		return !changed.After(since), err == nil
	}
	if same, asked := holds("If-Match", "If-Unmodified-Since"); asked && !same {
		return false, errPrecondition
	}
	same, asked := holds("If-None-Match", "If-Modified-Since")
	return !asked || !same, nil
}

func matches(tags, etag string) bool {
	for tag := range strings.SplitSeq(tags, ",") {
		tag = strings.TrimSpace(tag)
		if tag == "*" || (etag != "" && strings.Trim(tag, `"`) == strings.Trim(etag, `"`)) {
			return true
		}
	}
	return false
}
