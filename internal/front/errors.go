package front

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/versions"
)

// A Class is what a client needs to know of an error. Each front has a code for each.
type Class int

// The classes.
const (
	// OriginFailed is whatever is none of the others.
	OriginFailed Class = iota
	Invalid
	NotFound
	Conflict
	Denied
	NoSpace
	// Unavailable is this node's own state, which another node may not share.
	Unavailable
	Unsupported
	TimedOut
)

// Classify returns the class of err, which is not nil.
func Classify(err error) Class {
	switch {
	case errors.Is(err, fs.ErrInvalid):
		return Invalid
	case errors.Is(err, fs.ErrNotExist):
		return NotFound
	case errors.Is(err, fs.ErrExist), errors.Is(err, commit.ErrConflict), errors.Is(err, versions.ErrCommitted):
		return Conflict
	case errors.Is(err, fs.ErrPermission):
		return Denied
	case errors.Is(err, admission.ErrWriteBlocked):
		return NoSpace
	case errors.Is(err, fs.ErrClosed), errors.Is(err, admission.ErrReadBlocked):
		return Unavailable
	case errors.Is(err, errors.ErrUnsupported):
		return Unsupported
	case errors.Is(err, os.ErrDeadlineExceeded):
		return TimedOut
	}
	return OriginFailed
}

var errClient = errors.New("cannot write to the client")

// FromClient marks the error, if there is one, of a write to a client.
func FromClient(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", errClient, err)
}

// ClientGone reports whether err is the client's doing, and so no fault of ours.
func ClientGone(err error) bool { return errors.Is(err, errClient) }
