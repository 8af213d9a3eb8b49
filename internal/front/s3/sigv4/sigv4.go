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

	lru "github.com/hashicorp/golang-lru/v2"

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
	key                        []byte // set by Verify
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
		if s.stamp = r.Header.Get("X-Amz-Date"); s.stamp == "" {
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
	seconds, err := strconv.ParseUint(expires, 10, 31)
	switch life := time.Duration(seconds) * time.Second; {
	case age < -maxSkew || (!s.presigned && age > maxSkew):
		return denied("RequestTimeTooSkewed", "the request's time is over %v from this server's", maxSkew)
	case !s.presigned:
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
	s.key = signingKey(secret, s.scope)
	rest := "\n" + canonicalQuery(query) + "\n" + canonicalHeaders(r, signed) + "\n" + s.headers + "\n" + payload
	// Some clients sign the path as they send it, and not as S3 would escape it.
	sent, _, _ := strings.Cut(r.RequestURI, "?")
	for _, path := range []string{s3x.EscapePath(r.URL.Path), sent} {
		if s.matches(s.hex, algorithm, hexSum([]byte(r.Method+"\n"+path+rest))) {
			return nil
		}
	}
	return errMismatch
}

var errMismatch = denied("SignatureDoesNotMatch", "the signature is not the one that this request has under its key's secret")

// matches reports whether signature is that of a text of that kind.
func (s *Signature) matches(signature, kind, text string) bool {
	got, err := hex.DecodeString(signature)
	return err == nil && hmac.Equal(got, mac(s.key, kind+"\n"+s.stamp+"\n"+s.scope+"\n"+text))
}

func mac(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func hexSum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// signingKeys saves each request four of its five MACs.
var signingKeys, _ = lru.New[[2]string, []byte](256)

func signingKey(secret, scope string) []byte {
	key, ok := signingKeys.Get([2]string{secret, scope})
	if !ok {
		key = []byte("AWS4" + secret)
		for part := range strings.SplitSeq(scope, "/") {
			key = mac(key, part)
		}
		signingKeys.Add([2]string{secret, strings.Clone(scope)}, key)
	}
	return key
}

func canonicalQuery(query url.Values) string {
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

func canonicalHeaders(r *http.Request, signed []string) string {
	text := make([]byte, 0, 256)
	for _, name := range signed {
		values := r.Header.Values(name)
		switch name { // net/http takes these out
		case "host":
			values = []string{r.Host}
		case "transfer-encoding":
			values = r.TransferEncoding
		}
		text = append(append(text, name...), ':')
		for i, value := range values {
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
	return string(text)
}
