// Package s3 is the S3 front. A bucket is an origin. Plain reads come from the cache.
// The other calls that are on its list are relayed to an S3 origin, signed anew.
package s3

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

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
	// cursors has when each listing that is being paged through began, and extras what the origin has added to reads.
	cursors *lru.Cache[cursorKey, cursor]
	extras  *lru.Cache[question, extra]
}

// New returns the S3 front of node.
func New(node *front.Node) *Server {
	s := &Server{node: node}
	s.listings.init()
	s.cursors, _ = lru.New[cursorKey, cursor](maxTokens)
	s.extras, _ = lru.New[question, extra](maxExtras)
	return s
}

// Listen opens the configured address, and returns its URL.
func (s *Server) Listen() (url string, err error) {
	return web.Listen(s.node, s.node.Settings().S3.Listen, s, s, &s.node.Traffic.S3)
}

// A call is one request.
type call struct {
	*Server
	w      http.ResponseWriter
	r      *http.Request
	set    *front.Settings
	conn   *front.Conn
	record *front.Record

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
	body   *relayedBody // set once that is being relayed
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	set := s.node.Settings()
	x := web.Attend(w, r, set, s.Name(), &s.node.Traffic.S3)
	defer x.End()
	c := &call{Server: s, w: x, r: x.Request, set: set, conn: front.ConnOf(r.Context()), record: &x.Record}
	// With no body net/http leaves this out, and botocore then takes the reply for that to its next request too.
	if r.ContentLength == 0 && r.ProtoAtLeast(1, 1) && strings.EqualFold(r.Header.Get("Expect"), "100-continue") {
		w.WriteHeader(http.StatusContinue)
	}
	if err := c.serve(); err != nil {
		c.fail(err)
	}
	if c.body != nil {
		c.body.finish(c.w)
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
	}
	c.record.Op = op.name
	if err := c.authorize(c.bucket, op.need); err != nil {
		return err
	} else if c.bucket == "" {
		return op.serve(c)
	}
	if op.scope == onObject {
		err = c.checkObject(c.key)
	} else if slices.Contains(op.optional, "prefix") {
		c.record.Path += c.query.Get("prefix")
		err = c.checkPrefix(c.query.Get("prefix"))
	}
	if err != nil {
		return err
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

// locate finds the origin, and the shard that the call counts in.
func (c *call) locate(need front.Right) (err error) {
	c.target, _ = c.node.Locate(c.bucket + "/" + c.key) // S3 has keys that no file can have
	shard := c.target.Shard
	if shard == nil {
		if shard, err = c.node.Engine.Shard(c.bucket, ""); err != nil && front.Classify(err) != front.Unavailable {
			return s3x.Errorf(http.StatusNotFound, "NoSuchBucket",
				"a bucket is one of the configured origins, and none is called %q; for bucket names in the host name, set server.s3.domain", c.bucket)
		} else if err != nil {
			return err
		}
	}
	c.shard = shard
	if store := s3StoreOf(shard); store != nil {
		c.s3 = store.Bucket()
	}
	if need > front.Read && !c.shard.Source().Config().Writable {
		return denied("the origin is read-only: set writable")
	}
	return nil
}

// Guarded implements [web.Protocol].
func (*Server) Guarded(set *front.Settings) bool { return len(set.Keys) > 0 }

// s3StoreOf returns nil unless shard's store is S3 itself. A relayed call would go past a wrapper.
func s3StoreOf(shard *engine.Shard) *s3store.Store {
	store, _ := shard.Source().Store().(*s3store.Store)
	return store
}

// Name implements [web.Protocol].
func (*Server) Name() string { return "s3" }

// Quick implements [web.Protocol].
func (s *Server) Quick(r *http.Request, conn *front.Conn, set *front.Settings, record *front.Record) bool {
	c := call{Server: s, r: r, set: set, conn: conn, record: record}
	if c.authenticate() != nil || c.bucket == "" || c.authorize(c.bucket, front.Read) != nil || c.checkObject(c.key) != nil {
		return false
	}
	for name := range c.query {
		if name != "x-id" && !slices.Contains(signingFields, name) {
			return false
		}
	}
	record.Op = "GetObject"
	return !c.hasEncryption() && !c.question().adds()
}
