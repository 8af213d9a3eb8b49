package s3store

import (
	"context"
	"errors"
	"io/fs"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// Stat implements [remote.Store].
func (s *Store) Stat(ctx context.Context, key string) (remote.Object, error) {
	full, err := s.fullKey(key)
	if err != nil {
		return remote.Object{}, err
	}
	ask := func(q httpx.Question) (*http.Response, error) { return s.ask(ctx, full, q) }
	head, err := ask(httpx.Head)
	// A HEAD that fails has no body to say why, so it is repeated as a GET. A 404 needs that only until
	// the store is proven: it may also stand for a missing bucket or, with some servers, an unknown access key.
	status := remote.RefusalIn(err).Status
	if err != nil && status != http.StatusForbidden && status != http.StatusBadRequest && (status != http.StatusNotFound || s.proven.Load()) {
		return remote.Object{}, err
	}
	obj, err := httpx.Look(key, head, ask)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		s.proven.Store(true)
	}
	return obj, err
}

func (s *Store) ask(ctx context.Context, key *string, q httpx.Question) (*http.Response, error) {
	if q == httpx.FirstByte {
		out, err := s.client.GetObject(ctx, &s3.GetObjectInput{Bucket: s.bucket, Key: key, Range: aws.String("bytes=0-0")})
		if err != nil {
			return nil, translate(err)
		}
		resp := rawResponse(out.ResultMetadata)
		resp.Body = out.Body
		return resp, nil
	}
	if q == httpx.HeadPacked {
		ctx = accepting(ctx, "gzip")
	}
	out, err := s.client.HeadObject(ctx, &s3.HeadObjectInput{Bucket: s.bucket, Key: key})
	if err != nil {
		return nil, translate(err)
	}
	return rawResponse(out.ResultMetadata), nil
}

// Open implements [remote.Opener].
func (s *Store) Open(ctx context.Context, key string, want remote.Want) (remote.Opening, error) {
	full, err := s.fullKey(key)
	if err != nil {
		return remote.Opening{}, err
	}
	out, err := s.client.GetObject(ctx, &s3.GetObjectInput{Bucket: s.bucket, Key: full, Range: aws.String(httpx.WantedRange(want))})
	if err != nil {
		return remote.Opening{}, translate(err)
	}
	s.proven.Store(true)
	return httpx.Opened(key, rawResponse(out.ResultMetadata), out.Body, want)
}
