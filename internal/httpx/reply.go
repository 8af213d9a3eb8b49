package httpx

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/remote"
)

// Range returns the Range header for bytes [off, off+n) of obj, or "" for all of it.
func Range(obj remote.Object, off, n int64) string {
	if n == obj.Size {
		return ""
	}
	return fmt.Sprintf("bytes=%d-%d", off, off+n-1)
}

// AcceptEncoding returns what a GET of obj must accept to get it as it is stored.
func AcceptEncoding(obj remote.Object) string {
	if obj.ContentEncoding == "gzip" {
		return "gzip"
	}
	return "identity"
}

// StrongETag reports whether etag is one that If-Match can match.
func StrongETag(etag string) bool { return etag != "" && !strings.HasPrefix(etag, "W/") }

// OpaqueETagField is how one node tells the next that an ETag is no MD5, where no other field does.
const OpaqueETagField = "X-Tiercache-Opaque-Etag"

// OpaqueETag reports whether h says that its ETag is no MD5.
func OpaqueETag(h http.Header) bool {
	return strings.HasPrefix(h.Get("X-Amz-Server-Side-Encryption"), "aws:kms") || h.Get("X-Amz-Storage-Class") == "EXPRESS_ONEZONE" ||
		h.Get("X-Amz-Server-Side-Encryption-Customer-Algorithm") != "" || h.Get(OpaqueETagField) != ""
}

// Describe returns what a successful reply says of its object. The size is -1
// if the reply does not give it.
func Describe(key string, resp *http.Response) remote.Object {
	h := resp.Header
	obj := remote.Object{
		Key:             key,
		Size:            resp.ContentLength,
		ETag:            h.Get("ETag"),
		ContentType:     h.Get("Content-Type"),
		ContentEncoding: h.Get("Content-Encoding"),
		Header:          remote.NewHeader(h),
		OpaqueETag:      OpaqueETag(h),
	}
	obj.ModTime, _ = http.ParseTime(h.Get("Last-Modified"))
	if id := h.Get("X-Amz-Version-Id"); id != "null" {
		obj.VersionID = id
	}
	if resp.StatusCode == http.StatusPartialContent {
		_, _, obj.Size = contentRange(h)
	}
	return obj
}

var contentRangeSyntax = regexp.MustCompile(`^bytes[ =](\d{1,18})-(\d{1,18})/(\d{1,18}|\*)$`)

// contentRange returns the half-open range and the size in h; each is -1 if unknown.
func contentRange(h http.Header) (start, end, size int64) {
	m := contentRangeSyntax.FindStringSubmatch(h.Get("Content-Range"))
	if m == nil {
		return -1, -1, -1
	}
	start, _ = strconv.ParseInt(m[1], 10, 64)
	last, _ := strconv.ParseInt(m[2], 10, 64)
	size, err := strconv.ParseInt(m[3], 10, 64)
	if err != nil {
		size = -1
	}
	return start, last + 1, size
}

// Body checks that resp is of the version obj and holds the byte at off, and returns
// bytes [off, off+n) of the object from body, as a [*remote.Reply]. It closes body on failure.
func Body(resp *http.Response, body io.ReadCloser, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	start, end, err := check(resp, obj, off)
	if err != nil {
		_ = body.Close()
		return nil, err
	}
	if resp.ContentLength < 0 && resp.Header.Get("Content-Range") == "" {
		body = &unsized{body, end}
	}
	said := Describe(obj.Key, resp)
	said.Size = obj.Size
	sent := remote.Opening{Object: said, Body: body, Start: start, End: end}
	return &remote.Reply{ReadCloser: iox.Slice(body, off-start, n, end-start), Sent: sent}, nil
}

// unsized is a whole object that came with no length. It withholds its last bytes if more follow.
type unsized struct {
	io.ReadCloser
	left int64
}

func (u *unsized) Read(p []byte) (int, error) {
	n, err := u.ReadCloser.Read(p[:min(int64(len(p)), u.left)])
	u.left -= int64(n)
	if n > 0 && u.left == 0 && err == nil && !ended(u.ReadCloser) {
		return 0, errors.New("origin sent more than the file's size, or broke off at its end")
	}
	return n, err
}

func ended(r io.Reader) bool {
	_, err := io.ReadFull(r, make([]byte, 1))
	return errors.Is(err, io.EOF)
}

func check(resp *http.Response, obj remote.Object, off int64) (start, end int64, err error) {
	got := Describe(obj.Key, resp)
	start, end = 0, obj.Size
	switch {
	case resp.StatusCode == http.StatusPartialContent || resp.Header.Get("Content-Range") != "":
		start, end, got.Size = contentRange(resp.Header)
	case resp.StatusCode != http.StatusOK:
		return 0, 0, Refused(resp)
	case got.Size != obj.Size && got.Size >= 0 && StrongETag(obj.ETag) && got.ETag == obj.ETag:
		// The version is right, so the length is wrong, and there is no
		// telling where these bytes belong.
		return 0, 0, fmt.Errorf("%w: %d bytes as the whole of %d", remote.ErrBadRange, got.Size, obj.Size)
	}
	// The label of an encoding can change while the bytes stay; a reply that was packed on its way has another size.
	relabelled := StrongETag(obj.ETag) && got.ETag == obj.ETag && got.Size == obj.Size
	if got.Size < 0 {
		got.Size = obj.Size
	}
	if obj.Volatile {
		got.ModTime = obj.ModTime // it may be the time of the reply
	}
	// Only a listing, which does not say how an object is encoded, leads to a reply that GCS has unpacked.
	if !obj.SameVersion(got) || unpacked(resp) {
		return 0, 0, remote.ErrChanged
	}
	if got.ContentEncoding != obj.ContentEncoding && !relabelled {
		return 0, 0, fmt.Errorf("origin sent the encoding %q, not %q", got.ContentEncoding, obj.ContentEncoding)
	}
	if start > off || end <= off || end > obj.Size || (resp.ContentLength >= 0 && resp.ContentLength != end-start) {
		return 0, 0, fmt.Errorf("%w: asked from byte %d, got %q with length %d",
			remote.ErrBadRange, off, resp.Header.Get("Content-Range"), resp.ContentLength)
	}
	return start, end, nil
}

// ErrOtherETag means that an object, just after it was written, has another ETag than the reply to the
// write gave. It may have been overwritten at once, or the store may not keep to one ETag.
var ErrOtherETag = fmt.Errorf("%w (it has another ETag than its upload was given)", fs.ErrExist)
