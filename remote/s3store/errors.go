package s3store

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// replyOf returns the reply behind err, or nil if none came.
func replyOf(err error) *http.Response {
	if re, ok := errors.AsType[*smithyhttp.ResponseError](err); ok && re.Response != nil {
		return re.Response.Response
	}
	return nil
}

// statusOf returns the HTTP status behind err, or 0 if no reply came.
func statusOf(err error) int {
	if resp := replyOf(err); resp != nil {
		return resp.StatusCode
	}
	return 0
}

// kinds has the codes that mean something else than their status does. A nil one passes.
var kinds = map[string]error{
	"NoSuchBucket":              remote.ErrRejected,
	"XAdminUserNotFound":        fs.ErrPermission, // versitygw's, with a 404
	"ExistingObjectIsDirectory": fs.ErrInvalid,    // a gateway to a file system
	"ObjectParentIsFile":        fs.ErrInvalid,
	"ExpiredToken":              nil,
	"TokenRefreshRequired":      nil,
	"KMS.ThrottlingException":   nil,
}

var cures = map[string]string{
	"NoSuchBucket":         "the bucket does not exist",
	"AccessDenied":         "check the key's permissions; a requester-pays bucket needs requester_pays: true",
	"InvalidObjectState":   "restore the object from its archive first",
	"RequestTimeTooSkewed": "set this machine's clock",
	"ExpiredToken":         "renew the credentials",
	"PermanentRedirect":    "the bucket is in another region: set region",
}

// translate turns an SDK error into the one that [remote.Store] promises.
func translate(err error) error {
	if err == nil {
		return nil
	}
	if cred, ok := errors.AsType[*credentialError](err); ok {
		return cred
	}
	if statusOf(err) < 300 {
		if sent, ok := errors.AsType[*url.Error](err); ok {
			err = sent.Err
		}
		return httpx.TransportError(err)
	}
	resp := replyOf(err)
	r := httpx.Refused(resp)
	if api, ok := errors.AsType[smithy.APIError](err); ok && api.ErrorMessage() != http.StatusText(r.Status) {
		r.Code = api.ErrorCode()
		r.Detail = strings.TrimSuffix(r.Code+": "+api.ErrorMessage(), ": ")
	}
	if kind, special := kinds[r.Code]; special {
		r.Kind = kind
	} else if retry.IsErrorRetryables(retry.DefaultRetryables).IsErrorRetryable(err).Bool() { // a skewed clock too, which the SDK allows for from now on
		r.Kind = nil
	}
	if cure := cureFor(r, resp); cure != "" {
		r.Detail = strings.TrimPrefix(r.Detail+"; "+cure, "; ")
	}
	return r
}

func cureFor(r *remote.Refusal, resp *http.Response) string {
	moved := r.Status == http.StatusMovedPermanently
	region := resp.Header.Get("X-Amz-Bucket-Region")
	if region != "" && (moved || r.Code == "AuthorizationHeaderMalformed" || r.Code == "IllegalLocationConstraintException") {
		return fmt.Sprintf("the bucket is in %s: set region: %[1]s", region)
	} else if moved {
		return cures["PermanentRedirect"]
	}
	return cures[r.Code]
}
