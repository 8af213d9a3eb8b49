package s3store

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tiercache/tiercache/internal/httpx"
)

// A sender sends requests that have been signed. Only then does it name the encodings that
// they accept: GCS rewrites that header before it checks the signature.
type sender struct {
	*http.Client
	credentials aws.CredentialsProvider // nil if requests go unsigned
	// opaqueETags is set for a directory bucket, whose ETags are no digests.
	opaqueETags bool
	// answered is set once the store has sent a reply, and google once it is known to be GCS.
	answered, google atomic.Bool
}

type encodingKey struct{}

// accepting returns a context under which requests accept encoding, in place of identity.
func accepting(ctx context.Context, encoding string) context.Context {
	return context.WithValue(ctx, encodingKey{}, encoding)
}

func (s *sender) Do(req *http.Request) (*http.Response, error) {
	if s.google.Load() && isConditionalWrite(req.Method, req.Header) {
		return s.writeToGoogle(req)
	}
	return s.send(req)
}

func (s *sender) send(req *http.Request) (*http.Response, error) {
	encoding, _ := req.Context().Value(encodingKey{}).(string)
	req.Header.Set("Accept-Encoding", cmp.Or(encoding, "identity"))
	resp, err := s.Client.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.Header.Get("X-Guploader-Uploadid") != "" {
		s.google.Store(true)
	}
	s.answered.Store(true)
	if s.opaqueETags && resp.StatusCode/100 == 2 {
		resp.Header.Set(httpx.OpaqueETagField, "true")
	}
	return resp, nil
}

// hostWithin reports whether endpoint's host lies in one of those domains.
func hostWithin(endpoint string, domains ...string) bool {
	u, err := url.Parse(strings.ToLower(endpoint))
	return err == nil && slices.ContainsFunc(domains, func(domain string) bool { return strings.HasSuffix("."+u.Hostname(), "."+domain) })
}

func leaveEncodingUnsigned(stack *middleware.Stack) error {
	_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip") // not every operation has it
	return nil
}

func payForRequests(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, smithyhttp.SetHeaderValue("X-Amz-Request-Payer", "requester"))
}

// redirect follows a read to another address, without its credentials.
func redirect(req *http.Request, via []*http.Request) error {
	if len(via) >= 10 || (via[0].Method != http.MethodGet && via[0].Method != http.MethodHead) {
		return http.ErrUseLastResponse
	}
	req.Header.Del("Referer")
	if req.URL.Scheme != via[0].URL.Scheme || req.URL.Host != via[0].URL.Host {
		req.Header.Del("Authorization")
		req.Header.Del("X-Amz-Security-Token")
	}
	return nil
}
