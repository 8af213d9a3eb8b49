package origin

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// StripeSize is how much of a file has one owner in a fleet. A block belongs to the stripe that it begins in.
	StripeSize = 4 << 20
	// maxAllowed is how many keys are remembered as ones that the origin lets this node read.
	maxAllowed = 1 << 16
)

// Peers is the other nodes of a fleet. It is safe for concurrent use.
type Peers interface {
	// Shares reports whether any of them has the origin of that name.
	Shares(origin string) bool
	// Route returns whom to ask for a stripe, best first, and whether this node comes before its origin.
	Route(Stripe) (peers []Peer, owned bool)
}

// A Stripe is what a route is for.
type Stripe struct {
	Origin, Key string
	Index       int64
	// InCommit is set if the file is one of Shard's commits. Nodes that have that shard are likely to have it.
	InCommit bool
	Shard    string
	// ForPeer is set if another node has asked for it. No peer is then asked to download it.
	ForPeer bool
}

// A Peer is one step of a route.
type Peer interface {
	// Fetch calls take with the bytes of r in order, for as far as the peer has them. They have passed their checksums,
	// and are valid during the call. If the peer stops at bytes that it lacks, gapEnd is where those end; otherwise it is r.End.
	Fetch(ctx context.Context, r PeerRequest, take func(data []byte) error) (gapEnd int64)
}

// A PeerRequest asks for whole chunks of one version.
type PeerRequest struct {
	Origin   string
	Version  remote.Object
	Off, End int64
	// Patience is how long a peer may be at work on its next bytes.
	Patience time.Duration
}

// SetPeers has later transfers ask peers first, or with nil no longer.
func (p *Pool) SetPeers(peers Peers) { p.peers.Store(&peers) }

// peers returns nil unless another node has the origin.
func (o *Origin) peers() Peers {
	if peers := o.pool.peers.Load(); peers != nil && *peers != nil && (*peers).Shares(o.name) {
		return *peers
	}
	return nil
}

// Shared reports whether the origin's bytes may come from peers.
func (o *Origin) Shared() bool { return o.peers() != nil }

// StripeOf returns the stripe of the block that holds the byte at off, and where that stripe's blocks end.
func (o *Origin) StripeOf(off int64) (index, end int64) {
	size := o.pool.blockSize
	index = (off - off%size) / StripeSize
	return index, ((index+1)*StripeSize + size - 1) / size * size
}

// A PeerUse says what a transfer may ask of peers.
type PeerUse uint8

// The uses.
const (
	NoPeers PeerUse = iota
	// PeersCached is for a download that a peer has asked for, which is never passed on.
	PeersCached
	AnyPeers
)

// Transfer feeds s up to the offset end: from the file's staged copy, from peers, or else from the origin.
// first, which may be nil, is a reply from [File.Adopt] to begin with.
func (f *File) Transfer(ctx context.Context, s Sink, end int64, p *Priority, first *Reply) error {
	if err := f.transferStaged(s, end); err != nil {
		first.Close()
		return err
	}
	peers := f.Origin.peers()
	if peers == nil || first != nil || f.Peers == NoPeers || !f.version().Versioned() || s.Offset() >= end {
		return f.transferOrHeal(ctx, s, end, p, first)
	}
	for s.Offset() < end {
		index, stripeEnd := f.Origin.StripeOf(s.Offset())
		stripe := f.Stripe
		stripe.Index, stripe.ForPeer = index, f.Peers == PeersCached
		route, owned := peers.Route(stripe)
		lacking := min(end, stripeEnd)
		if len(route) > 0 && f.allowed(ctx) {
			f.Borrowing = !owned
			lacking = f.borrow(ctx, route, s, lacking)
			f.Borrowing = false
		}
		if err := f.transferOrHeal(ctx, s, lacking, p, nil); err != nil {
			return err
		}
	}
	return nil
}

// allowed reports whether the origin lets this node read the file. A listing or a commit does not show that, so it may ask for a byte.
func (f *File) allowed(ctx context.Context) bool {
	o, key := f.Origin, f.version().Key
	if _, known := o.allowed.Get(key); known {
		return true
	}
	_, err, _ := o.trying.Do(key, func() (any, error) { return nil, f.ReadOnce(ctx, make([]byte, 1), 0) })
	return err == nil
}

// noteAccess takes in the origin's answer to a request for key.
func (o *Origin) noteAccess(key string, err error) {
	if peers := o.pool.peers.Load(); peers == nil {
		return
	} else if err == nil {
		o.allowed.Add(key, struct{}{})
	} else if errors.Is(err, fs.ErrPermission) {
		o.allowed.Remove(key)
	}
}

// borrow feeds s from route, up to end. It returns the end of the bytes from there on that only the origin can give.
func (f *File) borrow(ctx context.Context, route []Peer, s Sink, end int64) (lacking int64) {
	version := f.version()
	for i := 0; i < len(route) && s.Offset() < end && ctx.Err() == nil; i++ {
		r := PeerRequest{
			Origin: f.Origin.name, Version: version, Patience: time.Duration(f.Origin.Config().Timeout) / 2,
			Off: s.Offset() - s.Offset()%tiers.ChunkSize, End: min((end+tiers.ChunkSize-1)/tiers.ChunkSize*tiers.ChunkSize, version.Size),
		}
		at := r.Off
		end = min(end, route[i].Fetch(ctx, r, func(data []byte) error {
			from := at
			at += int64(len(data))
			f.Counters.FromPeersBytes.Add(int64(len(data)))
			for s.Offset() < min(at, end) {
				if err := s.Filled(copy(s.Space(), data[s.Offset()-from:min(at, end)-from])); err != nil {
					return err
				}
			}
			return nil
		}))
	}
	return end
}
