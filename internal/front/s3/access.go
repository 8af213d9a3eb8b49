package s3

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
)

// authenticate finds what r is for, and who sent it.
func (c *call) authenticate() (err error) {
	if len(c.r.URL.Path) > web.MaxPath {
		return errKeyTooLong
	}
	if c.r.URL.RawQuery != "" {
		// A semicolon is no separator, but ParseQuery refuses it.
		if c.query, err = url.ParseQuery(strings.ReplaceAll(c.r.URL.RawQuery, ";", "%3B")); err != nil {
			return invalid("the query cannot be read: %v", err)
		}
	}
	host, domain := strings.ToLower(c.r.Host), strings.ToLower(c.set.S3.Domain)
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	path := strings.TrimPrefix(c.r.URL.Path, "/")
	bucket, virtual := strings.CutSuffix(host, "."+domain)
	virtual = virtual && domain != ""
	if virtual {
		c.bucket, c.key = bucket, path
	} else {
		c.bucket, c.key, _ = strings.Cut(path, "/")
	}

	c.record.Path = strings.TrimPrefix(c.bucket+"/"+c.key, "/")
	if c.isForm() {
		return unsupported("an upload by a form is not supported: presign a PUT")
	}
	if len(c.set.Keys) == 0 {
		host = c.r.Host
		if virtual || strings.EqualFold(strings.Split(host, ":")[0], domain) {
			host = "" // the operator has named it
		}
		need := front.Write
		if c.r.Method == http.MethodGet || c.r.Method == http.MethodHead {
			need = front.Read
		}
		if no := c.set.RefuseUser(c.conn); no != nil {
			return denied(no.Reason)
		} else if c.set.Refuse(front.Caller{Host: host, TLS: c.r.TLS != nil}, need) != nil {
			return denied("unknown host name: add it to server.hosts, or set server.s3.keys")
		} else if c.crossOrigin.Check(c.r) != nil {
			return denied("a web page may not make this request")
		}
		return nil
	}
	if c.signature, err = sigv4.Parse(c.r, c.query, time.Now()); err != nil {
		return err
	}
	c.caller = c.set.Keys[c.signature.KeyID]
	if c.caller == nil {
		return s3x.Errorf(http.StatusForbidden, "InvalidAccessKeyId", "the key is not among server.s3.keys")
	}
	if err := c.signature.Verify(c.r, c.query, string(c.caller.Secret)); err != nil {
		return err
	}
	c.record.User = c.signature.KeyID
	return nil
}

// unhoist takes the query's x-amz parameters for the headers that a presigner has moved there.
func (c *call) unhoist() {
	placeholder := false
	for name, values := range c.query {
		field := http.CanonicalHeaderKey(name)
		if !strings.HasPrefix(field, "X-Amz-") {
			continue
		}
		delete(c.query, name)
		// The JavaScript SDK presigns a PUT, whose body it does not have, with the checksum of no bytes.
		if c.r.ContentLength != 0 && sigv4.IsOfNothing(field, values[0]) {
			placeholder = true
		} else {
			c.r.Header[field] = values
		}
	}
	if placeholder {
		c.r.Header.Del("X-Amz-Sdk-Checksum-Algorithm")
	}
	delete(c.query, "x-id")
}

// isForm reports whether the call is an upload by an HTML form, which carries its signature in its body.
func (c *call) isForm() bool {
	return c.r.Method == http.MethodPost && c.key == "" && strings.HasPrefix(c.r.Header.Get("Content-Type"), "multipart/form-data")
}

func (c *call) sees(bucket string) bool {
	return c.node.Shows(bucket) && (c.caller == nil || c.caller.Sees(bucket))
}

// authorize returns nil if the caller has that right to some of the bucket, which is empty for the service.
func (c *call) authorize(bucket string, need front.Right) error {
	switch {
	case bucket != "" && !c.node.Shows(bucket):
		return c.checkPath(bucket+"/", nil)
	case bucket != "" && !c.sees(bucket):
		return denied("the key is not for this bucket")
	case c.caller != nil && c.caller.Right < need:
		return denied("the key may only read")
	}
	return nil
}

// checkObject returns nil if the caller may name key in the call's bucket.
func (c *call) checkObject(key string) error {
	if len(key) > maxKey {
		return errKeyTooLong
	}
	return cmp.Or(checkKey(key), c.checkPath(c.bucket+"/"+key, (*front.Key).Reaches))
}

// checkPrefix returns nil if the caller may list all that begins with prefix.
func (c *call) checkPrefix(prefix string) error {
	err := c.checkPath(c.bucket+"/"+prefix, (*front.Key).Covers)
	if err != nil && c.checkPath(c.bucket+"/"+prefix+"/", (*front.Key).Covers) == nil {
		return denied(fmt.Sprintf("the prefix %q also covers keys that may not be listed; list %q", prefix, prefix+"/"))
	}
	return err
}

// checkPath holds origin/key to the node's scope, and then to the caller's paths.
func (c *call) checkPath(path string, allows func(*front.Key, string) bool) error {
	if err := c.node.CheckScope(path); err != nil {
		return denied(err.Error())
	} else if c.caller != nil && !allows(c.caller, path) {
		return denied("that is not within the key's paths: " + strings.Join(c.caller.Paths, ", "))
	}
	return nil
}
