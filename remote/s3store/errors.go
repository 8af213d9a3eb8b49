package s3store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// statusOf returns the HTTP status behind err, or 0 if no reply came.
func statusOf(err error) int {
	if re, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && re.Response != nil && re.Response.Response != nil {
		return re.Response.StatusCode
	}
	return 0
}

// translate turns an SDK error into the one that [remote.Store] promises.
func translate(err error) error {
	if err == nil {
		return nil
	}
	if cred, ok := errors.AsType[*credentialError](err); ok {
		return cred
	}
	status := statusOf(err)
	if status < 300 {
		if sent, ok := errors.AsType[*url.Error](err); ok {
			err = sent.Err
		}
		return httpx.TransportError(err)
	}
	var code, detail string
	if api, ok := errors.AsType[smithy.APIError](err); ok && api.ErrorMessage() != http.StatusText(status) {
		code = api.ErrorCode()
		detail = strings.TrimSuffix(code+": "+api.ErrorMessage(), ": ")
	}
	switch {
	case code == "NoSuchBucket":
		return fmt.Errorf("%w: the bucket does not exist", remote.ErrRejected)
	case code == "XAdminUserNotFound": // versitygw's, with a 404
		return fmt.Errorf("%w (%s)", fs.ErrPermission, detail)
	case code == "ExistingObjectIsDirectory" || code == "ObjectParentIsFile": // a gateway to a file system
		return fmt.Errorf("%w (%s)", fs.ErrInvalid, detail)
	case code == "RequestTimeout" || code == "ExpiredToken":
		return errors.New(detail) // a 400 that passes
	case status == http.StatusMovedPermanently:
		detail = "the bucket is in another region: set region"
	}
	return httpx.StatusError(status, detail)
}

// markedCredentials sets its errors apart from those of the origin, so that a
// credential service's 404 is never taken for a missing object.
type markedCredentials struct{ aws.CredentialsProvider }

func (m markedCredentials) Retrieve(ctx context.Context) (aws.Credentials, error) {
	creds, err := m.CredentialsProvider.Retrieve(ctx)
	if err != nil && ctx.Err() == nil {
		err = &credentialError{err.Error()}
	}
	return creds, err
}

type credentialError struct{ cause string }

func (e *credentialError) Error() string {
	return "no AWS credentials (for a public bucket, set anonymous: true): " + e.cause
}

func (*credentialError) Unwrap() error { return remote.ErrRejected }
