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

// A Refusal is the error for a reply that is no success.
type Refusal struct {
	Status int
	// Code is S3's name for the error, and Detail what else there is to say of it. Both may be empty.
	Code, Detail string
	// Kind is the error of [remote.Store]'s that it matches, or nil if it may pass.
	Kind error
	// RetryAfter is how long the origin has asked to be left alone.
	RetryAfter time.Duration
	// Size is the object's, if the refusal of a range gives it.
	Size int64
}

func (r *Refusal) Unwrap() error { return r.Kind }

func (r *Refusal) Error() string {
	text := fmt.Sprintf("origin answered %d %s", r.Status, http.StatusText(r.Status))
	if r.Detail != "" {
		text += ": " + r.Detail
	}
	if r.RetryAfter > 0 {
		text += fmt.Sprintf("; it asks for a pause of %v", r.RetryAfter)
	}
	if r.Kind == nil {
		return text
	}
	return fmt.Sprintf("%v (%s)", r.Kind, text)
}

// Refused returns what resp comes to by its status and header.
func Refused(resp *http.Response) *Refusal {
	r := &Refusal{Status: resp.StatusCode}
	switch r.Status {
	case http.StatusNotFound, http.StatusGone:
		r.Kind = fs.ErrNotExist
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

// RefusalIn returns the Refusal behind err, or the zero one.
func RefusalIn(err error) Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return *r
	}
	return Refusal{}
}
