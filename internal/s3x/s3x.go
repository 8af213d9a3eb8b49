// Package s3x is what the S3 front and the S3 store share: the way from one to the
// other, and S3's errors and escapes.
package s3x

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
)

// The values of x-amz-content-sha256 for a body that is not signed.
const (
	Unsigned       = "UNSIGNED-PAYLOAD"
	UnsignedChunks = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
)

// A Bucket is where a store lies.
type Bucket struct {
	Name string
	// Prefix is empty, or ends in a slash.
	Prefix string
	// Account is the same for two buckets that are reached at one endpoint with the same credentials.
	Account string
	// Send signs a request with the store's credentials, and sends it once.
	Send func(context.Context, Request) (*http.Response, error)
}

// A Request is for a bucket, or for the object whose whole key is Key.
type Request struct {
	Method, Key string
	Query       url.Values
	// Header may have x-amz-content-sha256. Otherwise the body is not signed.
	Header http.Header
	Body   io.Reader
	Length int64
	// Trailer, unless it is empty, is the field of a checksum that is known only after the
	// body. Checksum returns that of what has been read so far.
	Trailer  string
	Checksum func() string
	// ChunkedEncoding is the client's own Content-Encoding, for a body that goes on in chunks. Some stores keep its aws-chunked.
	ChunkedEncoding []string
}

// ErrNotSent marks the failure of a request that never left this process.
var ErrNotSent = errors.New("the request was not sent")

// An Error is one that an S3 client is told of.
type Error struct {
	Status        int
	Code, Message string
}

// Errorf returns an [*Error].
func Errorf(status int, code, format string, args ...any) error {
	return &Error{status, code, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Code + ": " + e.Message }

// Escape escapes all of s but letters, digits and -_.~
func Escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }

// EscapePath is [Escape], but leaves slashes.
func EscapePath(s string) string {
	for part := range strings.SplitSeq(s, "/") {
		if url.QueryEscape(part) != part {
			return strings.ReplaceAll(Escape(s), "%2F", "/")
		}
	}
	return s
}

// EncodeQuery returns query as a signature has it: sorted, and escaped as by [Escape].
func EncodeQuery(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }
