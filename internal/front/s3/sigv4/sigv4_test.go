package sigv4_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
)

func FuzzChunks(f *testing.F) {
	f.Add("2\r\nab\r\n1;chunk-signature=0\r\nc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\n\r\n\r\n")
	f.Fuzz(func(t *testing.T, body string) {
		r := httptest.NewRequest(http.MethodPut, "/b/k", strings.NewReader(body))
		r.Header = http.Header{
			"X-Amz-Content-Sha256": {"STREAMING-UNSIGNED-PAYLOAD-TRAILER"}, "X-Amz-Decoded-Content-Length": {"3"}, "X-Amz-Trailer": {"x-amz-checksum-crc32"},
		}
		b, err := sigv4.NewBody(r, nil, true)
		if err != nil {
			t.Fatal(err)
		}
		if data, err := io.ReadAll(b); (err == nil) != (len(data) == 3) || (err == nil && !strings.Contains(body, b.Checksum())) {
			t.Errorf("got %q, and the error %v", data, err)
		}
	})
}

func FuzzNothingPassesWithoutTheSecret(f *testing.F) {
	f.Add("AWS4-HMAC-SHA256 Credential=k/20260101/r/s3/aws4_request,SignedHeaders=host;x-amz-date,Signature=00", "20260101T000000Z", "")
	f.Add("", "", "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=k/20260101/r/s3/aws4_request&X-Amz-Date=20260101T000000Z&X-Amz-Expires=9&X-Amz-Signature=0")
	f.Fuzz(func(t *testing.T, authorization, date, rawQuery string) {
		r := httptest.NewRequest(http.MethodGet, "/b/k", nil)
		r.Header = http.Header{"Authorization": {authorization}, "X-Amz-Date": {date}, "X-Amz-Content-Sha256": {"UNSIGNED-PAYLOAD"}}
		query, _ := url.ParseQuery(rawQuery)
		if s, err := sigv4.Parse(r, query, time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)); err == nil && s.Verify(r, query, "secret") == nil {
			t.Error("it passed")
		}
	})
}
