package httpx

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/remote"
)

// A Question is one way to ask about an object.
type Question int

// The questions.
const (
	Head Question = iota
	// FirstByte is a GET of "bytes=0-0".
	FirstByte
	// HeadPacked is a HEAD that accepts gzip.
	HeadPacked
)

const md5OfNothing = "d41d8cd98f00b204e9800998ecf8427e"

// Look describes key from as few replies as can be believed. It begins with first,
// a success in answer to Head, or nil if that was refused. ask returns the reply
// to a question, with its body still to be closed, or a [remote.Refusal].
func Look(key string, first *http.Response, ask func(Question) (*http.Response, error)) (remote.Object, error) {
	if first == nil || !unpacked(first) {
		// Some servers say 0 for any file.
		if first != nil && (first.ContentLength > 0 || (first.ContentLength == 0 && strings.Trim(first.Header.Get("ETag"), `"`) == md5OfNothing)) {
			return version(key, first, first.ContentLength), nil
		}
		resp, size, err := firstByte(ask)
		if size == 0 && first != nil {
			return version(key, first, 0), nil
		} else if err != nil || size >= 0 {
			return version(key, resp, size), err
		}
	}
	if resp, err := ask(HeadPacked); err == nil {
		_ = resp.Body.Close()
		if obj := version(key, resp, resp.ContentLength); obj.Size > 0 && obj.ContentEncoding == "gzip" {
			return obj, nil
		}
	} else if remote.RefusalIn(err).Kind == nil {
		return remote.Object{}, err
	}
	return remote.Object{}, fmt.Errorf("%w: the origin does not give the file's size", remote.ErrRejected)
}

// unpacked reports whether GCS has unpacked a gzipped object, as it does for a client that
// does not accept gzip. It then gives neither length nor ranges.
func unpacked(resp *http.Response) bool {
	return resp.Header.Get("X-Goog-Stored-Content-Encoding") == "gzip" && resp.Header.Get("Content-Encoding") == ""
}

// firstByte returns the size that a GET shows, or -1.
func firstByte(ask func(Question) (*http.Response, error)) (_ *http.Response, size int64, _ error) {
	none := &http.Response{Header: http.Header{}}
	resp, err := ask(FirstByte)
	if r := remote.RefusalIn(err); r.Status == http.StatusRequestedRangeNotSatisfiable && r.Size <= 0 {
		return none, 0, nil
	} else if err != nil {
		return none, -1, err
	}
	defer resp.Body.Close()
	size = Describe("", resp).Size
	if size < 0 && resp.StatusCode == http.StatusOK && ended(resp.Body) {
		size = 0
	} else if resp.ContentLength == 1 {
		_, _ = resp.Body.Read(make([]byte, 2)) // so that the connection is used again
	}
	return resp, size, nil
}

// version is [Describe] for a look-up, which also judges the marks. A time is settled
// once its second is over: until then another write would leave it as it is, and a
// server that makes its replies up gives the present for good.
func version(key string, resp *http.Response, size int64) remote.Object {
	obj := Describe(key, resp)
	obj.Size = size
	if !StrongETag(obj.ETag) && obj.VersionID == "" && (obj.ModTime.IsZero() || !obj.ModTime.Before(dateOf(resp.Header))) {
		obj.Volatile = true
	}
	return obj
}
