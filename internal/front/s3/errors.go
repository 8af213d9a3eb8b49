package s3

import (
	"crypto/rand"
	"encoding/xml"
	"errors"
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

func asError(err error) s3x.Error {
	if e, ok := errors.AsType[*s3x.Error](err); ok {
		return *e
	}
	e := codes[front.Classify(err)]
	if r := remote.RefusalIn(err); slices.Contains([]string{"InvalidObjectState", "InvalidRequest", "KeyTooLongError", "SlowDown"}, r.Code) {
		e.Status, e.Code = r.Status, r.Code
	}
	e.Message = err.Error()
	return e
}

type errorReply struct {
	XMLName       xml.Name `xml:"Error"`
	Code, Message string
	Resource      string `xml:",omitempty"`
	RequestID     string `xml:"RequestId,omitempty"`
}

func (c *call) errorReply(e s3x.Error) errorReply {
	return errorReply{Code: e.Code, Message: e.Message, Resource: c.r.URL.EscapedPath(), RequestID: rand.Text()}
}

// fail answers with err. Nothing has been sent yet.
func (c *call) fail(err error) {
	e := asError(err)
	if e.Status >= 500 && e.Status != http.StatusNotImplemented && c.r.Context().Err() == nil {
		c.node.Logger.Warn("request failed", "method", c.r.Method, "path", c.r.URL.Path, "status", e.Status, "error", err)
	}
	h := c.w.Header()
	for name := range h {
		if e.Status != http.StatusRequestedRangeNotSatisfiable || name != "Content-Range" {
			delete(h, name)
		}
	}
	if pause := remote.RefusalIn(err).RetryAfter; pause > 0 {
		h.Set("Retry-After", strconv.Itoa(int(pause.Seconds())))
	}
	reply := c.errorReply(e)
	h.Set("X-Amz-Request-Id", reply.RequestID)
	sendXML(c, e.Status, reply)
}
