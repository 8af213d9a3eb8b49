package s3store

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tiercache/tiercache/internal/s3x"
)

// Bucket returns the way in which the S3 front relays requests to the store's bucket.
func (s *Store) Bucket() *s3x.Bucket {
	return &s3x.Bucket{Name: *s.bucket, Prefix: s.prefix, Account: s.account, Send: s.relay}
}

// relay sends a request that is passed on as it is, and so fits none of the SDK's operations.
func (s *Store) relay(ctx context.Context, r s3x.Request) (*http.Response, error) {
	conditional := isConditionalWrite(r.Method, r.Header)
	if conditional && !s.sender.answered.Load() { // the store may be GCS, which would ignore the condition
		resp, err := s.relay(ctx, s3x.Request{Method: http.MethodHead, Key: r.Key, Header: http.Header{}})
		if err != nil {
			return nil, err
		}
		_ = resp.Body.Close()
	}
	if r.Trailer != "" && !s.sender.google.Load() { // GCS takes none, and the front has checked it
		r = withTrailer(r)
	}
	x := &relayed{Request: r, ctx: ctx, sender: s.sender}
	options := func(o *s3.Options) {
		o.HTTPClient = x
		o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error { return stack.Build.Add(x, middleware.After) })
	}
	// The operation that is borrowed decides the address, and the kind of signature.
	var err error
	switch source := r.Header.Get("X-Amz-Copy-Source"); {
	case source != "":
		_, err = s.client.CopyObject(ctx, &s3.CopyObjectInput{Bucket: s.bucket, Key: &r.Key, CopySource: &source}, options)
	case r.Key != "":
		_, err = s.client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: s.bucket, Key: &r.Key}, options)
	default:
		_, err = s.client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: s.bucket}, options)
	}
	switch {
	case x.reply != nil:
		return x.reply, nil
	case !x.sent:
		return nil, errors.Join(s3x.ErrNotSent, translate(err))
	}
	return nil, translate(err)
}

// A relayed request takes the place of an operation's own in the SDK's stack. So it gets all
// that the SDK does for a signature: a directory bucket's session, and the store's clock.
type relayed struct {
	s3x.Request
	ctx    context.Context
	sender *sender

	sent  bool
	reply *http.Response
}

func (*relayed) ID() string { return "Relay" }

// HandleBuild comes before the request is signed.
func (x *relayed) HandleBuild(ctx context.Context, in middleware.BuildInput, next middleware.BuildHandler) (middleware.BuildOutput, middleware.Metadata, error) {
	req := in.Request.(*smithyhttp.Request)
	req.Method, req.URL.RawQuery, req.ContentLength = x.Method, s3x.EncodeQuery(x.Query), x.Length
	maps.Copy(req.Header, x.Header)
	return next.HandleBuild(v4.SetPayloadHash(ctx, cmp.Or(x.Header.Get("X-Amz-Content-Sha256"), s3x.Unsigned)), in)
}

// Do sends the signed request with its body, and keeps the reply. The SDK is shown only its date.
func (x *relayed) Do(req *http.Request) (*http.Response, error) {
	ctx, body := x.ctx, io.ReadCloser(nil)
	if x.Length > 0 {
		var cut io.Reader
		ctx, cut = resetIfCut(ctx, x.Body, x.Length)
		body = io.NopCloser(cut)
	}
	req = req.WithContext(ctx)
	req.Body, req.ContentLength, x.sent = body, x.Length, true
	resp, err := x.sender.Do(req)
	if err != nil {
		return nil, err
	}
	x.reply = resp
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Date": resp.Header["Date"]}, Body: io.NopCloser(strings.NewReader("<Relayed/>"))}, nil
}
