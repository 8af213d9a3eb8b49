package engine

import (
	"errors"
	"fmt"
	"io/fs"
)

// pathError wraps err, if it is not nil, as the os package would.
func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", fs.ErrInvalid, fmt.Sprintf(format, args...))
}

// A kindError has its own text, but matches a well-known error.
type kindError struct {
	kind error
	text string
}

func (e kindError) Error() string        { return e.text }
func (e kindError) Is(target error) bool { return errors.Is(e.kind, target) }
