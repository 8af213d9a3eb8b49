package s3store

import (
	"cmp"
	"context"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// A sender sends requests that have been signed. Only then does it name the encodings that
// they accept: GCS rewrites that header before it checks the signature.
type sender struct{ *http.Client }

type encodingKey struct{}

// accepting returns a context under which requests accept encoding, in place of identity.
func accepting(ctx context.Context, encoding string) context.Context {
	return context.WithValue(ctx, encodingKey{}, encoding)
}

func (s sender) Do(req *http.Request) (*http.Response, error) {
	encoding, _ := req.Context().Value(encodingKey{}).(string)
	req.Header.Set("Accept-Encoding", cmp.Or(encoding, "identity"))
	return s.Client.Do(req)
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
