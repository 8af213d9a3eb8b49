// Package codec is how the cache stores things: the line that names a format and
// its version, and the varint records that follow it.
package codec

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// A Format is a kind of stored data, at the version that this release writes.
type Format struct {
	Name    string
	Version int
}

// FormatFile is the file that marks a directory with its format. It is written when the directory is made or migrated.
const FormatFile = "tiercache.format"

// The formats.
var (
	Data     = Format{"data directory", 2}
	Index    = Format{"index", 3}
	Manifest = Format{"commit manifest", 4}
)

var (
	// ErrNewer means that a later release wrote the data.
	ErrNewer = errors.New("written by a newer release")
	// ErrUnmarked means that the data does not start with its format's line.
	ErrUnmarked = errors.New("no format line")
)

func (f Format) prefix() string { return "tiercache " + f.Name + " format " }

// Line returns the line that marks data of this format.
func (f Format) Line() string { return f.prefix() + strconv.Itoa(f.Version) + "\n" }

// Check returns the version in the line at the start of data, and what follows the line.
func (f Format) Check(data []byte) (version int, rest []byte, err error) {
	line, _, complete := strings.Cut(string(data[:min(len(data), 80)]), "\n")
	number, marked := strings.CutPrefix(line, f.prefix())
	version, err = strconv.Atoi(number)
	switch {
	case !complete || !marked || err != nil || version < 1:
		return 0, nil, ErrUnmarked
	case version > f.Version:
		return 0, nil, fmt.Errorf("the %s has format %d, %w; this one reads up to format %d", f.Name, version, ErrNewer, f.Version)
	}
	return version, data[len(line)+1:], nil
}
