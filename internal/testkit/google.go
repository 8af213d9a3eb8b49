package testkit

import (
	"fmt"
	"net/http"
	"strings"
)

// AsGoogle turns a request into the one that GCS would take it for, as its documentation and public reports
// have that, for a server that checks no signature. It reports true if it has refused the request.
func AsGoogle(w http.ResponseWriter, r *http.Request) (refused bool) {
	refuse := func(code string) bool {
		w.WriteHeader(http.StatusBadRequest)
		_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
		return true
	}
	w.Header().Set("X-GUploader-UploadID", "1")
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		r.Header.Del("If-None-Match")
		r.Header.Del("If-Match")
	}
	generation := r.Header.Get("X-Goog-If-Generation-Match")
	if generation == "" {
		return false
	}
	for name := range r.Header {
		if strings.HasPrefix(name, "X-Amz-") || !strings.HasPrefix(r.Header.Get("Authorization"), "GOOG4-HMAC-SHA256 ") {
			return refuse("ExcessHeaderValues")
		}
	}
	if r.URL.Query().Has("uploadId") {
		return refuse("NotImplemented")
	}
	if generation == "0" {
		r.Header.Set("If-None-Match", "*")
	}
	return false
}
