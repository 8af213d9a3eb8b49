package s3store

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/s3x"
)

// GCS ignores If-Match and If-None-Match on a write. It has a condition of its own, on an object's
// generation, which it takes only under its own signature and with no x-amz header in the request.
const generationMatch = "X-Goog-If-Generation-Match"

const noMultipartConditions = "GCS takes no condition on a multipart upload"

func isGoogle(endpoint string) bool { return hostWithin(endpoint, "googleapis.com") }

func isConditionalWrite(method string, h http.Header) bool {
	return method != http.MethodGet && method != http.MethodHead && h.Get("If-Match")+h.Get("If-None-Match") != ""
}

var (
	// googleHas are the beginnings of the x-amz headers that GCS has under x-goog.
	googleHas = []string{"Acl", "Copy-Source", "Meta-", "Metadata-Directive", "Storage-Class"}
	// googleSpares are those of the AWS signature, and checksums, which the sender has taken or checked.
	googleSpares = []string{"Checksum-", "Content-Sha256", "Date", "Request-Payer", "Sdk-Checksum-Algorithm", "Security-Token", "User-Agent"}
)

// writeToGoogle sends a conditional write, which has been signed for S3, in the terms of GCS.
func (s *sender) writeToGoogle(signed *http.Request) (*http.Response, error) {
	req := signed.Clone(signed.Context())
	if refusal := toGoogle(req); refusal != "" {
		return refuse(req, http.StatusNotImplemented, "NotImplemented", refusal)
	}
	generation := "0"
	if tag := signed.Header.Get("If-Match"); tag != "" {
		now, err := s.headAtGoogle(req)
		if err != nil {
			return nil, err
		}
		generation = now.Header.Get("X-Goog-Generation")
		switch {
		case now.StatusCode == http.StatusNotFound:
			return refuse(req, now.StatusCode, "NoSuchKey", "The specified key does not exist.")
		case now.StatusCode != http.StatusOK:
			return refuse(req, now.StatusCode, "", "GCS did not give the object's generation")
		case tag != "*" && strings.Trim(tag, `"`) != strings.Trim(now.Header.Get("ETag"), `"`):
			return refuse(req, http.StatusPreconditionFailed, "PreconditionFailed", "the object has another ETag")
		case generation == "":
			return refuse(req, http.StatusNotImplemented, "NotImplemented", "the store gives no generation to make a condition of")
		}
	}
	req.Header.Set(generationMatch, generation)
	return s.sendToGoogle(req)
}

// toGoogle renames req's headers, and takes its conditions out. It returns why GCS cannot be asked that, or "".
func toGoogle(req *http.Request) (refusal string) {
	h := req.Header
	switch none := h.Get("If-None-Match"); {
	case req.URL.Query().Has("uploadId"):
		return noMultipartConditions
	case none != "" && (none != "*" || h.Get("If-Match") != ""):
		return "GCS takes one condition: If-Match, or If-None-Match: *"
	case h.Get("X-Amz-Trailer") != "":
		return "GCS takes no checksum in a trailer: turn upload_checksums off"
	}
	for name, values := range maps.Clone(h) {
		rest, isAmazons := strings.CutPrefix(name, "X-Amz-")
		begins := func(prefix string) bool { return strings.HasPrefix(rest, prefix) }
		switch {
		case !isAmazons && name != "If-Match" && name != "If-None-Match" && name != "Authorization":
			continue
		case isAmazons && slices.ContainsFunc(googleHas, begins):
			h["X-Goog-"+rest] = values
		case isAmazons && !slices.ContainsFunc(googleSpares, begins):
			return "GCS does not take " + name + " beside a condition"
		}
		delete(h, name)
	}
	query := req.URL.Query()
	query.Del("x-id")
	req.URL.RawQuery = s3x.EncodeQuery(query)
	return ""
}

// headAtGoogle describes the object that write is for.
func (s *sender) headAtGoogle(write *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(context.Background()) // the write's trace would take this connection for its own
	defer cancel()
	defer context.AfterFunc(write.Context(), cancel)()
	req, err := http.NewRequestWithContext(accepting(ctx, "gzip"), http.MethodHead, write.URL.String(), nil)
	if err != nil {
		return nil, err
	}
	resp, err := s.sendToGoogle(req)
	if err != nil {
		return nil, err
	}
	return resp, resp.Body.Close()
}

func (s *sender) sendToGoogle(req *http.Request) (*http.Response, error) {
	if s.credentials != nil {
		creds, err := s.credentials.Retrieve(req.Context())
		if err != nil {
			return nil, err
		}
		signForGoogle(req, creds.AccessKeyID, creds.SecretAccessKey, time.Now())
	}
	return s.send(req)
}

// signForGoogle signs req with an HMAC key, as GOOG4-HMAC-SHA256. The body goes unsigned.
func signForGoogle(req *http.Request, id, secret string, now time.Time) {
	const algorithm = "GOOG4-HMAC-SHA256"
	stamp := now.UTC().Format("20060102T150405Z")
	req.Header.Set("X-Goog-Date", stamp)
	req.Header.Set("X-Goog-Content-Sha256", s3x.Unsigned)
	fields := map[string]string{"host": cmp.Or(req.Host, req.URL.Host)}
	for name, values := range req.Header {
		if strings.HasPrefix(name, "X-Goog-") || name == "Content-Type" || name == "Content-Md5" {
			fields[strings.ToLower(name)] = strings.Join(strings.Fields(strings.Join(values, ",")), " ")
		}
	}
	names := slices.Sorted(maps.Keys(fields))
	lines := []string{req.Method, req.URL.EscapedPath(), req.URL.RawQuery}
	for _, name := range names {
		lines = append(lines, name+":"+fields[name])
	}
	signedHeaders := strings.Join(names, ";")
	request := sha256.Sum256([]byte(strings.Join(append(lines, "", signedHeaders, s3x.Unsigned), "\n")))

	scope := stamp[:8] + "/auto/storage/goog4_request"
	key := []byte("GOOG4" + secret)
	for _, text := range append(strings.Split(scope, "/"), fmt.Sprintf("%s\n%s\n%s\n%x", algorithm, stamp, scope, request)) {
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(text))
		key = mac.Sum(nil)
	}
	req.Header.Set("Authorization", fmt.Sprintf("%s Credential=%s/%s, SignedHeaders=%s, Signature=%x", algorithm, id, scope, signedHeaders, key))
}

// refuse answers req in the store's place, without sending it.
func refuse(req *http.Request, status int, code, message string) (*http.Response, error) {
	if req.Body != nil {
		_ = req.Body.Close()
	}
	body := "<Error><Code>" + code + "</Code><Message>" + message + "</Message></Error>"
	return &http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body)), ContentLength: int64(len(body)), Request: req}, nil
}
