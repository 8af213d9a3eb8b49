// Package origin makes the calls to a store. It limits connections, retries, hedges,
// notices outages and turns to a fallback. It decides nothing about what is cached or current.
//
//	origin.go    an origin and its settings
//	calls.go     listings, deletes and other short requests
//	lookup.go    asks for a key's version, and perhaps for its first bytes
//	transfer.go  brings a range of one version: resume and retry
//	reply.go     the one kind of reply, watched for silence
//	whole.go     shares a reply that has all of a file, where ranges cannot be had
//	fallback.go  takes the blocks that the origin cannot deliver from another
//	peers.go     asks the other nodes of a fleet first
//	staged.go    reads the files that wait for upload
//	spare.go     finds out whether that other has the same file
//	gate.go, hedge.go, outage.go, requestsize.go  what is learnt about an origin, and its limits
package origin

import (
	"context"
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// Pace waits until n more bytes may be downloaded. stored says that they are bound for the disk.
type Pace func(ctx context.Context, n int64, urgent func() bool, stored bool) error

// A Pool is what the origins of one cache share.
type Pool struct {
	blockSize int64
	pace      Pace
	log       *slog.Logger
	ctx       context.Context // ends with the cause fs.ErrClosed
	cancel    context.CancelCauseFunc
	peers     atomic.Pointer[Peers]

	mu struct {
		sync.Mutex
		wholes map[wholeKey]*whole
	}
}

// NewPool returns a pool for a cache with blocks of that size.
func NewPool(blockSize int64, pace Pace, log *slog.Logger) *Pool {
	p := &Pool{blockSize: blockSize, pace: pace, log: log}
	p.ctx, p.cancel = context.WithCancelCause(context.Background())
	p.mu.wholes = map[wholeKey]*whole{}
	return p
}

// Close breaks off every request, and fails later ones with [fs.ErrClosed]. It does not wait for their callers.
func (p *Pool) Close() {
	p.cancel(fs.ErrClosed)
	p.dropWholes(0)
}

// An Origin is a named store, with what has been learnt about how it answers.
type Origin struct {
	pool     *Pool
	name     string
	settings atomic.Pointer[settings]
	fallback atomic.Pointer[Origin]
	gate     gate
	outage   outage
	// A request for bytes is compared with others for bytes, and a HEAD with other HEADs.
	downloads, lookups hedger
	// rangesUnproven is set unless the origin answered the last request for a range with a range.
	rangesUnproven atomic.Bool
	// digests has the MD5 of files that it has given as a fallback. digesting has a token while one is computed.
	digests   *lru.Cache[remote.Object, string]
	digesting chan struct{}
	staged    sync.Map // from a key to an io.ReaderAt; see [Origin.Stage]
	// allowed has, in a fleet, keys that the origin has let this node read. trying merges the requests that find that out.
	allowed *lru.Cache[string, struct{}]
	trying  singleflight.Group
}

type settings struct {
	policies.Origin
	store  remote.Store
	web    bool
	shrunk atomic.Pointer[shrunk]
}

// New returns the origin called name. cfg has its defaults filled in.
func (p *Pool) New(name string, store remote.Store, cfg policies.Origin) *Origin {
	o := &Origin{pool: p, name: name, digesting: make(chan struct{}, 1)}
	o.digests, _ = lru.New[remote.Object, string](maxDigests)
	o.allowed, _ = lru.New[string, struct{}](maxAllowed)
	o.Configure(store, cfg)
	o.rangesUnproven.Store(o.IsWeb())
	return o
}

// Configure applies store and cfg to later requests.
func (o *Origin) Configure(store remote.Store, cfg policies.Origin) {
	o.settings.Store(&settings{Origin: cfg, store: store, web: strings.HasPrefix(strings.ToLower(cfg.URL), "http")})
	o.gate.setSlots(cfg.Connections)
	o.allowed.Purge() // the credentials may be new
}

// Name returns the origin's name.
func (o *Origin) Name() string { return o.name }

// Store returns the origin's store.
func (o *Origin) Store() remote.Store { return o.settings.Load().store }

// Config returns the origin's settings, which must not be changed.
func (o *Origin) Config() *policies.Origin { return &o.settings.Load().Origin }

// IsWeb reports whether the origin is known to be an HTTP server.
func (o *Origin) IsWeb() bool { return o.settings.Load().web }

// Hurry lets the transfers that have priority p go before background work. A reader now waits for them.
func (o *Origin) Hurry(p *Priority) { o.gate.hurry(p) }
