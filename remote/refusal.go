package remote

import (
	"errors"
	"fmt"
	"net/http"
	"time"
)

// A Refusal is an error that passes on what the origin answered. A [Store] need not
// use it, but only through it can the cache learn of a pause or a limit that the origin asks for.
type Refusal struct {
	// Status is the HTTP status code, or the one that comes closest.
	Status int
	// Code is S3's name for the error, and Detail what else there is to say of it. Both may be empty.
	Code, Detail string
	// Kind is the error of [Store] that it matches, or nil if a later attempt may succeed.
	Kind error
	// RetryAfter is how long the origin has asked to be left alone.
	RetryAfter time.Duration
	// Size is the object's, if the refusal of a range gives it.
	Size int64
	// Header is that of a delete marker, if the key has one in place of an object.
	Header Header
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

// RefusalIn returns the Refusal behind err, or the zero one.
func RefusalIn(err error) Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return *r
	}
	return Refusal{}
}
