package s3

import (
	"net/http"
	"slices"
	"strings"
)

const (
	copySource          = "X-Amz-Copy-Source"
	expectedOwner       = "X-Amz-Expected-Bucket-Owner"
	expectedSourceOwner = "X-Amz-Source-Expected-Bucket-Owner"
)

// A fieldSet has names, and beginnings of names, which end in a hyphen.
type fieldSet []string

func (s fieldSet) has(name string) bool {
	return slices.ContainsFunc(s, func(f string) bool { return f == name || (strings.HasSuffix(f, "-") && strings.HasPrefix(name, f)) })
}

var (
	signingFields = fieldSet{"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-Security-Token", "X-Amz-Signature", "X-Amz-SignedHeaders"}

	// metadataFields are what a copy takes from its source.
	metadataFields = fieldSet{"Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Content-Type", "Expires", "X-Amz-Meta-"}
	// storedFields go both ways.
	storedFields = append(fieldSet{
		"X-Amz-Checksum-", "X-Amz-Server-Side-Encryption", "X-Amz-Server-Side-Encryption-", "X-Amz-Storage-Class", "X-Amz-Website-Redirect-Location",
	}, metadataFields...)
	requestFields = append(fieldSet{
		"Content-Md5", "If-", "Range", "X-Amz-Copy-Source-", "X-Amz-If-Match-", "X-Amz-Max-Parts", "X-Amz-Metadata-Directive", "X-Amz-Mp-Object-Size",
		"X-Amz-Object-Attributes", "X-Amz-Part-Number-Marker", "X-Amz-Sdk-Checksum-Algorithm", "X-Amz-Tagging", "X-Amz-Tagging-Directive",
		expectedOwner, expectedSourceOwner, "X-Amz-Optional-Object-Attributes",
	}, storedFields...)
	replyFields = append(fieldSet{"Accept-Ranges", "Allow", "Content-Range", "Etag", "Last-Modified", "Retry-After", "X-Amz-", "X-Goog-Meta-"}, storedFields...)
	// ourFields are for this hop alone.
	ourFields = append(fieldSet{
		"X-Amz-Api-Version", "X-Amz-Content-Sha256", copySource, "X-Amz-Decoded-Content-Length", "X-Amz-Request-Payer",
		"X-Amz-Signedheaders", "X-Amz-Te", "X-Amz-Trailer", "X-Amz-User-Agent",
	}, signingFields...)
)

// relayedHeader returns what the origin is sent of the request's header. Our credentials may allow more than the
// caller's key does, so grants and locks are not passed on; nor are they dropped without a word.
func (c *call) relayedHeader() (http.Header, error) {
	h := http.Header{}
	for name, values := range c.r.Header {
		switch {
		case name == "X-Amz-Acl" && slices.Equal(values, []string{"private"}): // which is what any object gets
		case requestFields.has(name), name == "X-Amz-Acl" && slices.Equal(values, []string{"bucket-owner-full-control"}):
			h[name] = values
		case c.r.Method == http.MethodGet || c.r.Method == http.MethodHead: // S3 too ignores the others on a read
		case strings.HasPrefix(name, "X-Amz-") && !ourFields.has(name):
			return nil, unsupported("the header %s is not supported", name)
		}
	}
	encodings := strings.Split(strings.Join(h.Values("Content-Encoding"), ","), ",")
	encodings = slices.DeleteFunc(encodings, func(name string) bool { return strings.TrimSpace(name) == "aws-chunked" })
	h.Del("Content-Encoding")
	if stored := strings.TrimSpace(strings.Join(encodings, ",")); stored != "" {
		h.Set("Content-Encoding", stored)
	}
	return h, nil
}

// passedOn returns what the client is given of a reply's header.
func passedOn(reply http.Header) http.Header {
	h := http.Header{}
	for name, values := range reply {
		if replyFields.has(name) && name != "X-Amz-Bucket-Region" {
			h[name] = values
		}
	}
	lowerMetadata(h)
	return h
}
