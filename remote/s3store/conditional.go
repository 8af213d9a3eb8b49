package s3store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// create sends a request that makes an object, on the condition that there is none.
func (s *Store) create(ctx context.Context, send func(ifNoneMatch *string) error) error {
	how := remote.CreationOf(ctx)
	if how == remote.Unconditional || (how == remote.BestEffort && s.rejectsCondition.Load()) {
		return translate(send(nil))
	}
	err := send(aws.String("*"))
	switch status := statusOf(err); {
	case status == http.StatusPreconditionFailed:
		return fs.ErrExist
	case status == http.StatusNotImplemented && how == remote.BestEffort:
		err = send(nil)
		s.rejectsCondition.Store(err == nil) // or else it was something else that the store lacks
	}
	return translate(err)
}

// Delete implements [remote.Store].
func (s *Store) Delete(ctx context.Context, key string) error { return s.delete(ctx, key, nil) }

// DeleteVersion implements [remote.VersionDeleter]. S3 compares the ETag alone,
// so the same bytes uploaded again pass for the same version.
func (s *Store) DeleteVersion(ctx context.Context, obj remote.Object) error {
	if !httpx.StrongETag(obj.ETag) {
		return fmt.Errorf("%w: the file has no strong ETag", errors.ErrUnsupported)
	}
	return s.delete(ctx, obj.Key, &obj.ETag)
}

func (s *Store) delete(ctx context.Context, key string, ifMatch *string) error {
	full, err := s.fullKey(key)
	if err != nil {
		return err
	}
	_, err = s.client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: s.bucket, Key: full, IfMatch: ifMatch})
	if err = translate(err); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
