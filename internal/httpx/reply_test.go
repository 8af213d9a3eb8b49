package httpx_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// FuzzContentRange sends the bytes that a Content-Range claims, from wherever it
// says that they start, and wants those asked for or an error.
func FuzzContentRange(f *testing.F) {
	for _, header := range []string{"bytes 10-19/100", "bytes 0-99/*", "bytes 12-5/100", "bytes=10-200/100", "bytes */100"} {
		f.Add(header, uint8(10))
	}
	data := make([]byte, 100)
	for i := range data {
		data[i] = byte(i)
	}
	f.Fuzz(func(t *testing.T, header string, off uint8) {
		var from int
		if _, err := fmt.Sscanf(strings.Replace(header, "=", " ", 1), "bytes %d-", &from); err != nil || from < 0 || from > 100 {
			from = 0
		}
		resp := &http.Response{StatusCode: http.StatusPartialContent, ContentLength: -1, Header: http.Header{"Content-Range": {header}}}
		body, err := httpx.Body(resp, io.NopCloser(bytes.NewReader(data[from:])), remote.Object{Size: 100}, int64(off%90), 10)
		if err != nil {
			return
		}
		if got, err := io.ReadAll(body); !bytes.HasPrefix(data[off%90:], got) || (err == nil && len(got) != 10) {
			t.Errorf("%q gave %v, %v", header, got, err)
		}
	})
}
