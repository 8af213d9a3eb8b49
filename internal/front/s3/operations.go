package s3

import (
	"net/http"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/internal/front"
)

type scope int

const (
	onService scope = iota
	onBucket
	onObject
)

// An operation is a call that is on our list.
type operation struct {
	name   string
	scope  scope
	method string
	// selector is the query parameter that names it, and optional are those that it may also have.
	selector string
	optional []string
	need     front.Right
	serve    func(*call) error
}

var (
	overrides = []string{
		"response-cache-control", "response-content-disposition", "response-content-encoding",
		"response-content-language", "response-content-type", "response-expires",
	}
	versioned = []string{"versionId"}
	reading   = slices.Concat(overrides, versioned, []string{"partNumber"})
)

// operations are tried in order.
var operations = []operation{
	{"ListBuckets", onService, http.MethodGet, "", []string{"max-buckets", "prefix", "continuation-token", "bucket-region"}, front.Read, (*call).listBuckets},

	{"HeadBucket", onBucket, http.MethodHead, "", nil, front.Read, (*call).headBucket},
	{"CreateBucket", onBucket, http.MethodPut, "", nil, front.Read, (*call).createBucket},
	{"GetBucketLocation", onBucket, http.MethodGet, "location", nil, front.Read, (*call).bucketLocation},
	{"GetBucketVersioning", onBucket, http.MethodGet, "versioning", nil, front.Read, (*call).bucketVersioning},
	{"ListMultipartUploads", onBucket, http.MethodGet, "uploads", listing("key-marker", "upload-id-marker", "max-uploads"), front.Write, (*call).listUploads},
	{"ListObjectVersions", onBucket, http.MethodGet, "versions", listing("key-marker", "version-id-marker", "max-keys"), front.Read, (*call).listVersions},
	{"ListObjects", onBucket, http.MethodGet, "", listing("list-type", "max-keys", "marker", "continuation-token", "start-after", "fetch-owner"), front.Read, (*call).listObjects},
	{"DeleteObjects", onBucket, http.MethodPost, "delete", nil, front.Write, (*call).deleteObjects},

	{"ListParts", onObject, http.MethodGet, "uploadId", []string{"max-parts", "part-number-marker"}, front.Write, (*call).relayPlainly},
	{"GetObjectTagging", onObject, http.MethodGet, "tagging", versioned, front.Read, (*call).getTagging},
	{"GetObjectAttributes", onObject, http.MethodGet, "attributes", versioned, front.Read, (*call).relayPlainly},
	{"GetObject", onObject, http.MethodGet, "", reading, front.Read, (*call).getObject},
	{"HeadObject", onObject, http.MethodHead, "", reading, front.Read, (*call).getObject},
	{"UploadPart", onObject, http.MethodPut, "uploadId", []string{"partNumber"}, front.Write, (*call).uploadPart},
	{"PutObjectTagging", onObject, http.MethodPut, "tagging", versioned, front.Write, (*call).retag},
	{"PutObject", onObject, http.MethodPut, "", nil, front.Write, (*call).putObject},
	{"CreateMultipartUpload", onObject, http.MethodPost, "uploads", nil, front.Write, (*call).createUpload},
	{"CompleteMultipartUpload", onObject, http.MethodPost, "uploadId", nil, front.Write, (*call).completeUpload},
	{"AbortMultipartUpload", onObject, http.MethodDelete, "uploadId", nil, front.Write, (*call).abortUpload},
	{"DeleteObjectTagging", onObject, http.MethodDelete, "tagging", versioned, front.Write, (*call).retag},
	{"DeleteObject", onObject, http.MethodDelete, "", versioned, front.Write, (*call).deleteObject},
}

func listing(more ...string) []string { return append(more, "prefix", "delimiter", "encoding-type") }

// operation returns the call's. A parameter that it does not know may name another, so it is refused.
func (c *call) operation() (*operation, error) {
	scope := onObject
	switch {
	case c.bucket == "" && c.key != "":
		return nil, invalid("the path names no bucket")
	case c.bucket == "":
		scope = onService
	case c.key == "":
		scope = onBucket
	}
	if c.signature == nil { // nobody checks one of version 2 either
		for _, name := range []string{"AWSAccessKeyId", "Signature", "Expires"} {
			delete(c.query, name)
		}
	}
	i := slices.IndexFunc(operations, func(op operation) bool {
		return op.scope == scope && op.method == c.r.Method && (op.selector == "" || c.query.Has(op.selector))
	})
	if i < 0 {
		return nil, unsupported("this %s is not supported", c.r.Method)
	}
	if c.query.Has("uploadId") && (c.query.Get("uploadId") == "" || (c.r.Method == http.MethodPut && c.query.Get("partNumber") == "")) {
		return nil, invalid("an upload needs its uploadId, and a part its partNumber") // or an origin may take it for a plain write
	}
	op := &operations[i]
	for name := range c.query {
		if strings.HasPrefix(name, "x-") { // S3 keeps these for its logs
			delete(c.query, name)
		} else if name != op.selector && !slices.Contains(op.optional, name) {
			return nil, unsupported("a %s with ?%s is not supported", c.r.Method, name)
		}
	}
	return op, nil
}
