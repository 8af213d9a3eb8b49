// Package sigv4 checks S3 requests that are signed with AWS Signature Version 4, and their bodies.
package sigv4

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/s3x"
)

const (
	algorithm  = "AWS4-HMAC-SHA256"
	timeFormat = "20060102T150405Z"
	maxSkew    = 15 * time.Minute
	maxExpires = 7 * 24 * time.Hour
)

// A Signature is what a request says of its signer. Nothing of it is proven before [Signature.Verify].
type Signature struct {
	KeyID string

	scope, stamp, headers, hex string
	presigned                  bool
	key                        *key // set by Verify
}

func malformed(presigned bool, format string, args ...any) error {
	code := "AuthorizationHeaderMalformed"
	if presigned {
		code = "AuthorizationQueryParametersError"
	}
	return s3x.Errorf(http.StatusBadRequest, code, format, args...)
}

func denied(code, format string, args ...any) error {
	return s3x.Errorf(http.StatusForbidden, code, format, args...)
}

// Parse returns the signature of r, whose query is given, if that is valid at the time now.
func Parse(r *http.Request, query url.Values, now time.Time) (*Signature, error) {
	s, credential := &Signature{presigned: query.Has("X-Amz-Algorithm")}, ""
	scheme, fields, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch {
	case s.presigned && scheme != "":
		return nil, s3x.Errorf(http.StatusBadRequest, "InvalidArgument", "a request is signed in its header or in its query, not both")
	case s.presigned:
		scheme, credential = query.Get("X-Amz-Algorithm"), query.Get("X-Amz-Credential")
		s.stamp, s.headers, s.hex = query.Get("X-Amz-Date"), query.Get("X-Amz-SignedHeaders"), query.Get("X-Amz-Signature")
	case scheme == "" && !query.Has("AWSAccessKeyId"):
		return nil, denied("AccessDenied", "the request is not signed")
	default:
		for field := range strings.SplitSeq(fields, ",") {
			switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
			case "Credential":
				credential = value
			case "SignedHeaders":
				s.headers = value
			case "Signature":
				s.hex = value
			}
		}
		s.stamp = r.Header.Get("X-Amz-Date")
		if s.stamp == "" {
			date, _ := http.ParseTime(r.Header.Get("Date"))
			s.stamp = date.UTC().Format(timeFormat)
		}
	}
	if scheme != algorithm {
		return nil, s3x.Errorf(http.StatusBadRequest, "InvalidRequest", "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.")
	}
	s.KeyID, s.scope, _ = strings.Cut(credential, "/")
	signed, err := time.Parse(timeFormat, s.stamp)
	if err != nil || s.hex == "" || !strings.HasPrefix(s.scope, s.stamp[:8]+"/") || !strings.HasSuffix(s.scope, "/s3/aws4_request") || strings.Count(s.scope, "/") != 3 {
		return nil, malformed(s.presigned, "a signature needs a date, and a credential KEY/DAY/REGION/s3/aws4_request of that day")
	}
	return s, s.checkTime(now.Sub(signed), query.Get("X-Amz-Expires"))
}

func (s *Signature) checkTime(age time.Duration, expires string) error {
	if age < -maxSkew || (!s.presigned && age > maxSkew) {
		return denied("RequestTimeTooSkewed", "the request's time is over %v from this server's", maxSkew)
	} else if !s.presigned {
		return nil
	}
	seconds, err := strconv.ParseUint(expires, 10, 31)
	switch life := time.Duration(seconds) * time.Second; {
	case err != nil || life > maxExpires:
		return malformed(true, "X-Amz-Expires must be at most a week, in seconds")
	case age > life:
		return denied("AccessDenied", "Request has expired")
	}
	return nil
}

// Verify returns nil if r was signed with secret. It does not look at the body; see [Body].
func (s *Signature) Verify(r *http.Request, query url.Values, secret string) error {
	payload := r.Header.Get("X-Amz-Content-Sha256")
	if s.presigned {
		payload = cmp.Or(payload, query.Get("X-Amz-Content-Sha256"), s3x.Unsigned)
	} else if payload == "" {
		return s3x.Errorf(http.StatusBadRequest, "InvalidRequest", "Missing required header for this request: x-amz-content-sha256")
	}
	signed := strings.Split(s.headers, ";")
	if !slices.Contains(signed, "host") {
		return malformed(s.presigned, "the Host header must be signed")
	}
	for name := range r.Header {
		if strings.HasPrefix(name, "X-Amz-") && name != "X-Amz-Content-Sha256" && !slices.ContainsFunc(signed, func(s string) bool { return strings.EqualFold(s, name) }) {
			return denied("AccessDenied", "the header %s is not signed", name)
		}
	}
	s.key = keyOf(secret, s.scope)
	// Some clients sign the path as they send it, and not as S3 would escape it.
	sent, _, _ := strings.Cut(r.RequestURI, "?")
	for _, path := range []string{s3x.EscapePath(r.URL.Path), sent} {
		text := appendLines(make([]byte, 0, 512), r.Method, path, canonicalQuery(query))
		text = appendLines(appendHeaders(text, r, signed), "", s.headers)
		if s.matches(s.hex, algorithm, sha256.Sum256(append(text, payload...))) {
			return nil
		}
	}
	return errMismatch
}

var errMismatch = denied("SignatureDoesNotMatch", "the signature is not the one that this request has under its key's secret")

// matches reports whether signature is that of a text of that kind, which ends in those lines and that sum.
func (s *Signature) matches(signature, kind string, sum [sha256.Size]byte, lines ...string) bool {
	m := s.key.Get().(*signer)
	defer s.key.Put(m)
	m.text = hex.AppendEncode(appendLines(appendLines(m.text[:0], kind, s.stamp, s.scope), lines...), sum[:])
	got, err := hex.AppendDecode(make([]byte, 0, sha256.Size), []byte(signature))
	return err == nil && hmac.Equal(got, m.sign())
}

func appendLines(text []byte, lines ...string) []byte {
	for _, line := range lines {
		text = append(append(text, line...), '\n')
	}
	return text
}

func canonicalQuery(query url.Values) string {
	if len(query) == 0 {
		return ""
	}
	var pairs [][2]string
	for name, values := range query {
		for _, value := range values {
			if name != "X-Amz-Signature" {
				pairs = append(pairs, [2]string{s3x.Escape(name), s3x.Escape(value)})
			}
		}
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return slices.Compare(a[:], b[:]) })
	var text strings.Builder
	for _, p := range pairs {
		fmt.Fprintf(&text, "&%s=%s", p[0], p[1])
	}
	return strings.TrimPrefix(text.String(), "&")
}

// valuesOf returns those of a header. The usual names are spelled out, since converting one allocates.
func valuesOf(r *http.Request, name string) []string {
	switch name {
	case "host": // net/http takes these two out
		return []string{r.Host}
	case "transfer-encoding":
		return r.TransferEncoding
	case "x-amz-date":
		name = "X-Amz-Date"
	case "x-amz-content-sha256":
		name = "X-Amz-Content-Sha256"
	}
	return r.Header.Values(name)
}

func appendHeaders(text []byte, r *http.Request, signed []string) []byte {
	for _, name := range signed {
		text = append(append(text, name...), ':')
		for i, value := range valuesOf(r, name) {
			if i > 0 {
				text = append(text, ',')
			}
			for strings.Contains(value, "  ") {
				value = strings.ReplaceAll(value, "  ", " ")
			}
			text = append(text, value...)
		}
		text = append(text, '\n')
	}
	return text
}
