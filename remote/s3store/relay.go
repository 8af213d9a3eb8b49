package s3store

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

// Bucket returns the way in which the S3 front relays requests to the store's bucket.
func (s *Store) Bucket() *s3x.Bucket {
	return &s3x.Bucket{Name: *s.bucket, Prefix: s.prefix, Send: s.send}
}

// send is for requests that are passed on as they are, and so cannot go through the SDK's operations.
func (s *Store) send(ctx context.Context, r s3x.Request) (*http.Response, error) {
	o := s.client.Options()
	endpoint, err := o.EndpointResolverV2.ResolveEndpoint(ctx, s3.EndpointParameters{
		Bucket: s.bucket, Region: &o.Region, Endpoint: o.BaseEndpoint, ForcePathStyle: &o.UsePathStyle,
		UseFIPS:      aws.Bool(o.EndpointOptions.UseFIPSEndpoint == aws.FIPSEndpointStateEnabled),
		UseDualStack: aws.Bool(o.EndpointOptions.UseDualStackEndpoint == aws.DualStackEndpointStateEnabled),
	})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", remote.ErrRejected, err)
	}
	url := endpoint.URI.String()
	if r.Key != "" {
		url = strings.TrimSuffix(url, "/") + "/" + s3x.EscapePath(r.Key)
	}
	if r.Length == 0 {
		r.Body = nil
	} else {
		ctx, r.Body = resetIfCut(ctx, r.Body, r.Length)
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, url, r.Body)
	if err != nil {
		return nil, err
	}
	req.URL.RawQuery, req.Header, req.ContentLength = strings.ReplaceAll(r.Query.Encode(), "+", "%20"), r.Header, r.Length
	payload := cmp.Or(req.Header.Get("X-Amz-Content-Sha256"), s3x.Unsigned)
	req.Header.Set("X-Amz-Content-Sha256", payload)
	if s.requesterPays {
		req.Header.Set("X-Amz-Request-Payer", "requester")
	}
	if provider, signs := o.Credentials.(markedCredentials); signs {
		credentials, err := provider.Retrieve(ctx)
		if err == nil {
			signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
			err = signer.SignHTTP(ctx, credentials, req, payload, "s3", o.Region, time.Now())
		}
		if err != nil {
			return nil, err
		}
	}
	resp, err := o.HTTPClient.Do(req)
	return resp, translate(err)
}

// A cutBody ends its connection with a reset if it is not sent whole. Some servers
// take an orderly close for the end of the body, and store what they have.
type cutBody struct {
	io.Reader
	left atomic.Int64
	conn atomic.Pointer[httpx.Conn]
}

// resetIfCut returns the context and the body to send a request with.
func resetIfCut(ctx context.Context, body io.Reader, length int64) (context.Context, io.Reader) {
	b := &cutBody{Reader: body}
	b.left.Store(length)
	after, cancel := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() {
		b.reset()
		cancel()
	})
	return httptrace.WithClientTrace(after, &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		if secure, ok := got.Conn.(*tls.Conn); ok {
			got.Conn = secure.NetConn()
		}
		if conn, ok := got.Conn.(*httpx.Conn); ok {
			_ = conn.SetLinger(0) // also if this process is killed
			b.conn.Store(conn)
		}
	}}), b
}

func (b *cutBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	b.left.Add(-int64(n))
	if err != nil {
		b.reset()
	}
	return n, err
}

// reset leaves alone a connection that has had all of the body, and so may be another request's by now.
func (b *cutBody) reset() {
	if conn := b.conn.Load(); conn != nil && b.left.Load() > 0 {
		_ = conn.Close()
	}
}
