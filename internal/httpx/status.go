package httpx

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"strconv"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// Refused returns what resp comes to by its status and header.
func Refused(resp *http.Response) *remote.Refusal {
	r := &remote.Refusal{Status: resp.StatusCode}
	switch r.Status {
	case http.StatusNotFound, http.StatusGone:
		r.Kind = fs.ErrNotExist
		if resp.Header.Get("X-Amz-Delete-Marker") != "" {
			r.Header = remote.NewHeader(resp.Header)
		}
	case http.StatusUnauthorized, http.StatusForbidden:
		r.Kind = fs.ErrPermission
	case http.StatusPreconditionFailed:
		r.Kind = remote.ErrChanged
	case http.StatusRequestedRangeNotSatisfiable:
		r.Kind = remote.ErrBadRange // asking for all of it will show whether it shrank
		_, _ = fmt.Sscanf(resp.Header.Get("Content-Range"), "bytes */%d", &r.Size)
	case http.StatusMethodNotAllowed, http.StatusNotImplemented:
		r.Kind = errors.ErrUnsupported
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooEarly, http.StatusTooManyRequests:
	default:
		if r.Status < 500 {
			r.Kind = remote.ErrRejected
		}
	}
	r.RetryAfter = retryAfter(resp.Header)
	return r
}

func retryAfter(h http.Header) time.Duration {
	if seconds, err := strconv.ParseUint(h.Get("Retry-After"), 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(h.Get("Retry-After")); err == nil {
		return max(when.Sub(dateOf(h)), 0)
	}
	return 0
}

// dateOf returns when a reply was made, by the origin's own clock if it says.
func dateOf(h http.Header) time.Time {
	if date, err := http.ParseTime(h.Get("Date")); err == nil {
		return date
	}
	return time.Now().Truncate(time.Second)
}
