package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/tiercache/tiercache/remote"
)

// BeginUpload implements [remote.Multipart].
func (s *Store) BeginUpload(ctx context.Context, key string) (string, error) {
	full, err := s.fullKey(key)
	if err != nil {
		return "", err
	}
	if s.sender.google.Load() && remote.CreationOf(ctx) != remote.Unconditional {
		return "", fmt.Errorf("%w: %s", errors.ErrUnsupported, noMultipartConditions)
	}
	out, err := s.client.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: s.bucket, Key: full, ChecksumAlgorithm: s.checksum})
	if err != nil {
		return "", translate(err)
	}
	return aws.ToString(out.UploadId), nil
}

// PutPart implements [remote.Multipart].
func (s *Store) PutPart(ctx context.Context, key, id string, number int, body *io.SectionReader) (remote.Part, error) {
	out, err := s.client.UploadPart(ctx, &s3.UploadPartInput{
		Bucket: s.bucket, Key: aws.String(s.prefix + key), UploadId: &id, PartNumber: aws.Int32(int32(number)),
		Body: io.NewSectionReader(body, 0, body.Size()), ContentLength: aws.Int64(body.Size()), ChecksumAlgorithm: s.checksum,
	})
	if err != nil {
		return remote.Part{}, translate(err)
	}
	part := remote.Part{Number: number, ETag: aws.ToString(out.ETag)}
	if s.checksum != "" {
		part.Checksum = aws.ToString(out.ChecksumCRC32)
	}
	return part, nil
}

// CompleteUpload implements [remote.Multipart].
func (s *Store) CompleteUpload(ctx context.Context, key, id string, parts []remote.Part) (remote.Object, error) {
	completed := make([]types.CompletedPart, len(parts))
	for i, p := range parts {
		completed[i] = types.CompletedPart{PartNumber: aws.Int32(int32(p.Number)), ETag: &p.ETag}
		if p.Checksum != "" {
			completed[i].ChecksumCRC32 = &p.Checksum
		}
	}
	var out *s3.CompleteMultipartUploadOutput
	err := s.create(ctx, func(ifNoneMatch *string) (err error) {
		out, err = s.client.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
			Bucket: s.bucket, Key: aws.String(s.prefix + key), UploadId: &id, IfNoneMatch: ifNoneMatch,
			MultipartUpload: &types.CompletedMultipartUpload{Parts: completed},
		})
		return err
	})
	if refusal := remote.RefusalIn(err); refusal.Code == "ConditionalRequestConflict" {
		refusal.Kind = fs.ErrNotExist // S3 wants the upload begun again
		err = &refusal
	}
	if err != nil {
		return remote.Object{}, err
	}
	return s.created(ctx, key, out.ETag)
}

// AbortUpload implements [remote.Multipart].
func (s *Store) AbortUpload(ctx context.Context, key, id string) error {
	full, err := s.fullKey(key)
	if err != nil {
		return err
	}
	ids := []string{id}
	if id == "" {
		// The key itself sorts first among those that start with it.
		out, err := s.client.ListMultipartUploads(ctx, &s3.ListMultipartUploadsInput{Bucket: s.bucket, Prefix: full})
		if err != nil {
			return translate(err)
		}
		ids = nil
		for _, u := range out.Uploads {
			if aws.ToString(u.Key) == *full {
				ids = append(ids, aws.ToString(u.UploadId))
			}
		}
	}
	for _, id := range ids {
		_, err := s.client.AbortMultipartUpload(ctx, &s3.AbortMultipartUploadInput{Bucket: s.bucket, Key: full, UploadId: &id})
		if err = translate(err); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Uploads implements [remote.UploadLister]. It returns the first thousand.
func (s *Store) Uploads(ctx context.Context, dir string) (uploads []remote.Upload, err error) {
	out, err := s.client.ListMultipartUploads(ctx, &s3.ListMultipartUploadsInput{Bucket: s.bucket, Prefix: aws.String(s.prefix + dir + "/")})
	if err != nil {
		return nil, translate(err)
	}
	for _, u := range out.Uploads {
		if key := aws.ToString(u.Key); strings.HasPrefix(key, s.prefix+dir+"/") {
			uploads = append(uploads, remote.Upload{Key: key[len(s.prefix):], ID: aws.ToString(u.UploadId)})
		}
	}
	return uploads, nil
}
