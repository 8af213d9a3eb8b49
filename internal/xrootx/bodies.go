package xrootx

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
)

// Numbered returns the body of a Failed, a Redirect, a Wait or an Attn: a number, and a text.
func Numbered(number int32, text string) []byte {
	return append(be.AppendUint32(nil, uint32(number)), text...)
}

// ParseNumbered undoes [Numbered].
func ParseNumbered(body []byte) (number int32, text string, err error) {
	if len(body) < 4 {
		return 0, "", fmt.Errorf("%w: a reply lacks its number", ErrMalformed)
	}
	return int32(be.Uint32(body)), Text(body[4:]), nil
}

// Text returns b up to any NUL.
func Text(b []byte) string {
	text, _, _ := bytes.Cut(b, []byte{0})
	return string(text)
}

// An Errno is the code of an [Error].
type Errno int32

// The errors.
const (
	ArgInvalid     Errno = 3000
	ArgMissing     Errno = 3001
	ArgTooLong     Errno = 3002
	FileLocked     Errno = 3003
	FileNotOpen    Errno = 3004
	FSError        Errno = 3005
	InvalidRequest Errno = 3006
	IOError        Errno = 3007
	NoMemory       Errno = 3008
	NoSpace        Errno = 3009
	NotAuthorized  Errno = 3010
	NotFound       Errno = 3011
	Unsupported    Errno = 3013
	NotFile        Errno = 3015
	IsDirectory    Errno = 3016
	Exists         Errno = 3018
	Overloaded     Errno = 3024
	ReadOnly       Errno = 3025
	TLSRequired    Errno = 3028
	AuthFailed     Errno = 3030
)

// An Error is what a Failed reply says.
type Error struct {
	Errno Errno
	Text  string
}

// Errorf returns an [*Error].
func Errorf(errno Errno, format string, args ...any) error {
	return &Error{errno, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return fmt.Sprintf("xroot error %d: %.300s", e.Errno, e.Text) }

// Unwrap returns the error of [io/fs] that e is, or nil.
func (e *Error) Unwrap() error {
	switch e.Errno {
	case NotFound, NotFile, IsDirectory:
		return fs.ErrNotExist
	case FSError: // which is also what a stock server says of a path through a file
		if strings.HasSuffix(e.Text, "not a directory") {
			return fs.ErrNotExist
		}
		return nil
	case Exists:
		return fs.ErrExist
	case NotAuthorized, TLSRequired, AuthFailed, ReadOnly:
		return fs.ErrPermission
	case ArgInvalid, ArgMissing, ArgTooLong:
		return fs.ErrInvalid
	case Unsupported:
		return errors.ErrUnsupported
	default:
		return nil
	}
}

// The flags of an [Info].
const (
	Searchable = 1
	Directory  = 2
	Special    = 4
	Readable   = 16
	// Unfinished marks a file that was opened with [OpenPOSC], and has not been closed.
	Unfinished = 64
)

// Info is a stat line.
type Info struct {
	ID, Size, Flags int64
	// Modified and Changed are in Unix seconds. Changed is the ctime, or 0 if that is not known.
	Modified, Changed int64
}

// Append appends the line in its long form, as a stock server gives it.
func (i Info) Append(b []byte) []byte {
	mode := "0444"
	if i.Flags&Directory != 0 {
		mode = "0555"
	}
	return fmt.Appendf(b, "%d %d %d %d %d %[4]d %[6]s tiercache tiercache", i.ID, i.Size, i.Flags, i.Modified, cmp.Or(i.Changed, i.Modified), mode)
}

// ParseInfo reads a line of either form, but for its id.
func ParseInfo(line string) (i Info, err error) {
	fields := strings.Fields(line)
	for at, number := range []*int64{&i.Size, &i.Flags, &i.Modified} {
		if err == nil && len(fields) >= 4 {
			*number, err = strconv.ParseInt(fields[at+1], 10, 64)
		}
	}
	if err != nil || len(fields) < 4 || i.Size < 0 {
		return i, fmt.Errorf("%w: the stat line %.100q", ErrMalformed, line)
	}
	i.ID, _ = strconv.ParseInt(fields[0], 10, 64)
	if len(fields) > 4 {
		i.Changed, _ = strconv.ParseInt(fields[4], 10, 64)
	}
	return i, nil
}

// StatListing is how the reply to a Dirlist begins if it has stat lines.
const StatListing = ".\n0 0 0 0"

// MaxToken is the longest that is taken.
const MaxToken = 4096

const tokenHead = "ztn\x00\x00T\x00\x00"

// TokenRequest returns the Auth that shows a token.
func TokenRequest(token string) Request {
	r := Request{Code: Auth, Data: append(be.AppendUint16([]byte(tokenHead), uint16(len(token)+1)), token+"\x00"...)}
	copy(r.Params[12:], "ztn")
	return r
}

// ParseToken returns the token in the data of an Auth, or "".
func ParseToken(data []byte) string {
	if len(data) < len(tokenHead)+2 || string(data[:6]) != tokenHead[:6] {
		return ""
	}
	n, rest := int(be.Uint16(data[len(tokenHead):])), data[len(tokenHead)+2:]
	return Text(rest[:min(n, len(rest))])
}
