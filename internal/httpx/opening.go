package httpx

import (
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/remote"
)

// ErrOdd means that a reply cannot stand in for a look-up.
var ErrOdd = fmt.Errorf("%w: the reply does not describe the file", errors.ErrUnsupported)

// WantedRange returns the Range header of a GET for want.
func WantedRange(want remote.Want) string {
	if want.Offset < 0 {
		return fmt.Sprintf("bytes=-%d", want.Length)
	}
	return fmt.Sprintf("bytes=%d-%d", want.Offset, want.Offset+want.Length-1)
}

// Opened returns what a 200 or a 206 comes to. It closes body unless the result has it.
func Opened(key string, resp *http.Response, body io.ReadCloser, want remote.Want) (remote.Opening, error) {
	obj := version(key, resp, Describe(key, resp).Size)
	start := want.Offset
	if start < 0 {
		start = max(obj.Size-want.Length, 0)
	}
	if obj.Size == 0 && resp.StatusCode == http.StatusOK && obj.Versioned() {
		return remote.Opening{Object: obj}, body.Close()
	}
	from, to, err := check(resp, obj, start)
	whole, asked := from == 0 && to == obj.Size, from == start && to <= start+want.Length
	// A time that is not settled yet is for Stat to wait out.
	if err != nil || obj.Size <= 0 || (!whole && !asked) || (obj.Volatile && !obj.ModTime.IsZero()) {
		_ = body.Close()
		return remote.Opening{}, ErrOdd
	}
	return remote.Opening{Object: obj, Body: iox.Slice(body, 0, to-from, to-from), Start: from, End: to}, nil
}
