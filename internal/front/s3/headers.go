package s3

import (
	"net/http"
	"slices"
	"strings"
)

// A fieldSet has names, and beginnings of names, which end in a hyphen.
type fieldSet []string

func (s fieldSet) has(name string) bool {
	return slices.ContainsFunc(s, func(f string) bool { return f == name || (strings.HasSuffix(f, "-") && strings.HasPrefix(name, f)) })
}

var (
	signingFields = fieldSet{"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-Security-Token", "X-Amz-Signature", "X-Amz-SignedHeaders"}

	// storedFields go both ways.
	storedFields = fieldSet{
		"Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Content-Type", "Expires",
		"X-Amz-Checksum-", "X-Amz-Meta-", "X-Amz-Server-Side-Encryption", "X-Amz-Server-Side-Encryption-", "X-Amz-Storage-Class", "X-Amz-Website-Redirect-Location",
	}
	requestFields = append(fieldSet{
		"Content-Md5", "If-", "Range", "X-Amz-Copy-Source-", "X-Amz-If-Match-", "X-Amz-Max-Parts", "X-Amz-Metadata-Directive", "X-Amz-Mp-Object-Size",
		"X-Amz-Object-Attributes", "X-Amz-Part-Number-Marker", "X-Amz-Sdk-Checksum-Algorithm", "X-Amz-Tagging", "X-Amz-Tagging-Directive",
	}, storedFields...)
	replyFields = append(fieldSet{
		"Accept-Ranges", "Content-Range", "Etag", "Last-Modified", "X-Amz-Copy-Source-Version-Id", "X-Amz-Delete-Marker", "X-Amz-Expiration",
		"X-Amz-Mp-Parts-Count", "X-Amz-Object-Size", "X-Amz-Restore", "X-Amz-Tagging-Count", "X-Amz-Version-Id",
	}, storedFields...)
	// ourFields are for this hop alone.
	ourFields = append(fieldSet{
		"X-Amz-Api-Version", "X-Amz-Content-Sha256", "X-Amz-Copy-Source", "X-Amz-Decoded-Content-Length", "X-Amz-Expected-Bucket-Owner", "X-Amz-Request-Payer",
		"X-Amz-Signedheaders", "X-Amz-Source-Expected-Bucket-Owner", "X-Amz-Te", "X-Amz-Trailer", "X-Amz-User-Agent", "X-Amz-Optional-Object-Attributes",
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
		case strings.HasPrefix(name, "X-Amz-") && !ourFields.has(name):
			return nil, unsupported("the header %s is not supported", name)
		}
	}
	var encodings []string
	for encoding := range strings.SplitSeq(strings.Join(h.Values("Content-Encoding"), ","), ",") {
		encoding = strings.TrimSpace(encoding)
		if encoding != "" && encoding != "aws-chunked" {
			encodings = append(encodings, encoding)
		}
	}
	h.Del("Content-Encoding")
	if encodings != nil {
		h.Set("Content-Encoding", strings.Join(encodings, ","))
	}
	return h, nil
}

// takeHeader gives the client what it may have of a reply's.
func (c *call) takeHeader(resp *http.Response) {
	for name, values := range resp.Header {
		if replyFields.has(name) {
			c.w.Header()[name] = values
		}
	}
	lowerMetadata(c.w.Header())
}
