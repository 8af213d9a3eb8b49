// Package s3 is the S3 front. A bucket is an origin. Plain reads come from the cache.
// The other calls that are on its list are relayed to an S3 origin, signed anew.
package s3

import (
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/s3/sigv4"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote/s3store"
)

// A Server is the S3 front of one node.
type Server struct {
	node        *front.Node
	crossOrigin http.CrossOriginProtection
	listings    listings
}

// New returns the S3 front of node.
func New(node *front.Node) *Server {
	s := &Server{node: node}
	s.listings.init()
	return s
}

// Listen opens the configured address, and returns its URL.
func (s *Server) Listen() (url string, err error) {
	return web.Listen(s.node, s.node.Settings().S3.Listen, s, s, &s.node.Traffic.S3)
}

// A call is one request.
type call struct {
	*Server
	w    http.ResponseWriter
	r    *http.Request
	set  *front.Settings
	conn *front.Conn

	bucket, key string
	query       url.Values
	// signature and caller are nil if there are no keys.
	signature *sigv4.Signature
	caller    *front.Key

	// Set once the caller is known to have the right.
	shard  *engine.Shard
	target front.Target // if key can name a cached file
	s3     *s3x.Bucket  // nil unless the origin is one
	// guards end its holds on the files that it changes.
	guards []func()
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	set := s.node.Settings()
	c := &call{Server: s, w: web.Attend(w, r, set, &s.node.Traffic.S3), r: r, set: set, conn: front.ConnOf(r.Context())}
	// With no body net/http leaves this out, and botocore then takes the reply for that to its next request too.
	if r.ContentLength == 0 && r.ProtoAtLeast(1, 1) && strings.EqualFold(r.Header.Get("Expect"), "100-continue") {
		w.WriteHeader(http.StatusContinue)
	}
	if err := c.serve(); err != nil {
		c.fail(err)
	}
}

func (c *call) serve() error {
	if err := c.authenticate(); err != nil {
		return err
	}
	c.unhoist()
	op, err := c.operation()
	if err != nil {
		return err
	} else if err := c.authorize(c.bucket, op.need); err != nil {
		return err
	} else if c.bucket == "" {
		return op.serve(c)
	}
	defer c.end()
	if err := c.locate(op.need); err != nil {
		return err
	}
	claim := web.ClaimOf(c.r, c.bucket, c.target)
	if !c.node.Enter(c.r.Context(), claim) {
		return s3x.Errorf(http.StatusServiceUnavailable, "SlowDown", "too many requests at once")
	}
	defer c.node.Leave(claim)
	return op.serve(c)
}

func (c *call) end() {
	for _, release := range c.guards {
		release()
	}
	c.target.Done()
}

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
	return c.signature.Verify(c.r, c.query, string(c.caller.Secret))
}

// unhoist takes the query's x-amz parameters for the headers that a presigner has moved there.
func (c *call) unhoist() {
	for name, values := range c.query {
		if field := http.CanonicalHeaderKey(name); strings.HasPrefix(field, "X-Amz-") {
			c.r.Header[field] = values
			delete(c.query, name)
		}
	}
	delete(c.query, "x-id")
}

func (c *call) sees(bucket string) bool {
	return c.node.Shows(bucket) && (c.caller == nil || len(c.caller.Origins) == 0 || slices.Contains(c.caller.Origins, bucket))
}

func (c *call) authorize(bucket string, need front.Right) error {
	switch {
	case bucket != "" && !c.node.Shows(bucket):
		return c.checkScope(bucket, "")
	case bucket != "" && !c.sees(bucket):
		return denied("the key is not for this bucket")
	case c.caller != nil && c.caller.Right < need:
		return denied("the key may only read")
	}
	return nil
}

// checkScope returns an error unless all keys that begin with prefix are within the node's scope.
func (c *call) checkScope(bucket, prefix string) error {
	if err := c.node.CheckScope(bucket + "/" + prefix); err != nil {
		return denied(err.Error())
	}
	return nil
}

// locate finds the origin, and the shard that the call counts in.
func (c *call) locate(need front.Right) (err error) {
	if len(c.key) > maxKey {
		return errKeyTooLong
	} else if err := checkKey(c.key); err != nil {
		return err
	}
	reach := c.key
	if c.key == "" && c.r.Method == http.MethodGet {
		reach = c.query.Get("prefix")
	}
	if aboutBucket := c.key == "" && (c.r.Method == http.MethodHead || c.query.Has("location")); !aboutBucket {
		if err := c.checkScope(c.bucket, reach); err != nil {
			return err
		}
	}
	c.target, _ = c.node.Locate(c.bucket + "/" + c.key) // S3 has keys that no file can have
	shard := c.target.Shard
	if shard == nil {
		if shard, err = c.node.Engine.Shard(c.bucket, ""); err != nil && front.Classify(err) != front.Unavailable {
			return s3x.Errorf(http.StatusNotFound, "NoSuchBucket", "no origin is called %q; a bucket in the host name needs server.s3.domain", c.bucket)
		} else if err != nil {
			return err
		}
	}
	c.shard = shard
	if store, ok := c.shard.Source().Store().(*s3store.Store); ok { // and not a wrapper, which a relayed call would go past
		c.s3 = store.Bucket()
	}
	if need > front.Read && !c.shard.Source().Config().Writable {
		return denied("the origin is read-only: set writable")
	}
	return nil
}

// Guarded implements [web.Protocol].
func (*Server) Guarded(set *front.Settings) bool { return len(set.Keys) > 0 }

// Quick implements [web.Protocol].
func (s *Server) Quick(r *http.Request, conn *front.Conn, set *front.Settings) (path string, ok bool) {
	c := call{Server: s, r: r, set: set, conn: conn}
	if errors.Join(c.authenticate(), c.authorize(c.bucket, front.Read)) != nil || r.Header[customerKey] != nil || len(c.key) > maxKey {
		return "", false
	}
	for name := range c.query {
		if name != "x-id" && !slices.Contains(signingFields, name) {
			return "", false
		}
	}
	return c.bucket + "/" + c.key, true
}
