package s3

import (
	"crypto/rand"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

func invalid(format string, args ...any) error {
	return s3x.Errorf(http.StatusBadRequest, "InvalidArgument", format, args...)
}

func denied(reason string) error {
	return s3x.Errorf(http.StatusForbidden, "AccessDenied", "%s", reason)
}

func unsupported(format string, args ...any) error {
	return s3x.Errorf(http.StatusNotImplemented, "NotImplemented", format, args...)
}

const maxKey = 1024

var (
	errKeyTooLong = s3x.Errorf(http.StatusBadRequest, "KeyTooLongError", "a key has at most %d bytes", maxKey)
	errNoSuchKey  = s3x.Errorf(http.StatusNotFound, "NoSuchKey", "The specified key does not exist.")
)

// checkKey refuses one that a store on a file system could take for another, outside the origin's prefix.
func checkKey(key string) error {
	for element := range strings.FieldsFuncSeq(key, func(c rune) bool { return c == '/' || c == '\\' }) {
		if element == ".." {
			return invalid(`a key may not have ".." as an element`)
		}
	}
	if !utf8.ValidString(key) || strings.Contains(key, "\x00") {
		return invalid("a key is UTF-8, with no NUL")
	}
	return nil
}

var codes = [...]s3x.Error{
	front.OriginFailed: {Status: http.StatusInternalServerError, Code: "InternalError"},
	front.Invalid:      {Status: http.StatusBadRequest, Code: "InvalidArgument"},
	front.NotFound:     {Status: http.StatusNotFound, Code: "NoSuchKey"},
	front.Conflict:     {Status: http.StatusConflict, Code: "OperationAborted"},
	front.Denied:       {Status: http.StatusForbidden, Code: "AccessDenied"},
	front.NoSpace:      {Status: http.StatusServiceUnavailable, Code: "ServiceUnavailable"},
	front.Unavailable:  {Status: http.StatusServiceUnavailable, Code: "ServiceUnavailable"},
	front.Unsupported:  {Status: http.StatusNotImplemented, Code: "NotImplemented"},
	front.TimedOut:     {Status: http.StatusServiceUnavailable, Code: "ServiceUnavailable"},
}

// A failure is an error in the form in which a client is told of it.
type failure struct {
	s3x.Error
	// header and details go into the reply, beside the code and the message.
	header  http.Header
	details []element
}

// A detailedError adds to what a client is told of its cause.
type detailedError struct {
	error
	header  http.Header
	details []element
}

func (e detailedError) Unwrap() error { return e.error }

func withDetails(err error, header http.Header, details ...element) error {
	return detailedError{err, header, details}
}

// ourFaults are the codes that are about our credentials and addresses. A client would try to mend its own.
var ourFaults = []string{
	"AuthorizationHeaderMalformed", "ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "NoSuchBucket", "RequestTimeTooSkewed", "SignatureDoesNotMatch",
}

func failureOf(err error) (f failure) {
	if detailed, ok := errors.AsType[detailedError](err); ok {
		f.header, f.details = detailed.header, detailed.details
	}
	if e, ok := errors.AsType[*s3x.Error](err); ok {
		f.Error = *e
		return f
	}
	f.Error, f.header = codes[front.Classify(err)], http.Header{}
	f.Message = err.Error()
	r := remote.RefusalIn(err)
	if errors.Is(err, s3x.ErrNotSent) {
		f.Status, f.Code = http.StatusServiceUnavailable, "ServiceUnavailable"
	} else if isForTheClient(r) {
		f.Status, f.Code = r.Status, r.Code
	}
	if r.RetryAfter > 0 {
		f.header.Set("Retry-After", strconv.Itoa(int(r.RetryAfter.Seconds())))
	}
	for name, value := range r.Header.All() {
		f.header.Set(name, value)
	}
	return f
}

// isForTheClient reports whether the origin's refusal of the cache's request is what the client's own would have met.
func isForTheClient(r remote.Refusal) bool {
	// A HEAD has no true code, and the ranges and conditions were ours.
	unfit := []int{http.StatusNotFound, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable}
	return r.Code != "" && r.Status >= http.StatusBadRequest && !slices.Contains(unfit, r.Status) && !slices.Contains(ourFaults, r.Code)
}

func (c *call) errorReply(f failure, id string) element {
	fields := []element{leaf("Code", f.Code), leaf("Message", f.Message)}
	if f.details == nil && f.Code == "NoSuchKey" && c.key != "" {
		fields = append(fields, leaf("Key", c.key))
	} else if f.Code == "NoSuchBucket" {
		fields = append(fields, leaf("BucketName", c.bucket))
	}
	return branch("Error", append(append(fields, f.details...), leaf("Resource", c.r.URL.EscapedPath()), leaf("RequestId", id))...)
}

// fail answers with err. Nothing has been sent yet.
func (c *call) fail(err error) {
	f, id := failureOf(err), rand.Text()
	if f.Status >= 500 && f.Status != http.StatusNotImplemented && c.r.Context().Err() == nil {
		c.node.Logger.Warn("request failed", "method", c.r.Method, "path", c.r.URL.Path, "status", f.Status, "error", err)
	}
	h := c.w.Header()
	clear(h)
	maps.Copy(h, f.header)
	h.Set("X-Amz-Request-Id", id)
	c.sendXML(f.Status, c.errorReply(f, id))
}
