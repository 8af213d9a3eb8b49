package fetch

import (
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Versions is the owner of an origin's versions. The fetcher tells it what downloads
// show, and asks it what it cannot know from the bytes. Its methods must not wait for the origin.
type Versions interface {
	// Described gives the headers that came with a download of e.
	Described(e *tiers.Entry, reply remote.Object)
	// Failed gives the error of a download of e, which may show that e is gone or may not be read.
	Failed(e *tiers.Entry, err error)
	// NeverChanges reports whether the operator vouches that key always has the same bytes.
	NeverChanges(key string) bool
	// MayStore reports whether the origin lets a shared cache keep e.
	MayStore(e *tiers.Entry) bool
}

// maxMismatched bounds Source.mismatched, in case an origin has gone bad as a whole.
const maxMismatched = 1 << 12

// A Source is an origin whose files can be read through the cache.
type Source struct {
	f        *Fetcher
	origin   *origin.Origin
	versions Versions
	// noDigest keeps the warning about files without an MD5 to one.
	noDigest sync.Once
	// mismatched has the keys that have lately failed their MD5. A peer may have the same bad bytes, so they come from the origin.
	mismatched *lru.Cache[string, struct{}]
}

// NewSource returns the source that downloads from o.
func (f *Fetcher) NewSource(o *origin.Origin, versions Versions) *Source {
	mismatched, _ := lru.New[string, struct{}](maxMismatched)
	return &Source{f: f, origin: o, versions: versions, mismatched: mismatched}
}

// NewFile returns a File that takes over the caller's handle on e.
func (s *Source) NewFile(e *tiers.Entry, counters *meter.Counters, intent Intent) *File {
	h := &File{entry: e, counters: counters, intent: tiers.Query, sequential: intent == Merge, random: intent == Random, peers: origin.AnyPeers, source: s, f: s.f}
	switch intent {
	case Scan, Merge:
		h.intent, h.scan = tiers.Scan, true
	case Retain:
		h.Retain()
	default:
	}
	if s.origin.Config().Verify == "md5" && !e.Status().Sound {
		h.state.Store(unverified)
	}
	return h
}

// A FirstRead is what a caller will read as soon as its file is open. A negative
// Offset stands for the last Length bytes. The zero value is none.
type FirstRead struct{ Offset, Length int64 }

// Want returns the bytes that a look-up of key should ask for along with its version, or the
// zero Want if they would not be used. known is the version that the table has, or nil.
func (s *Source) Want(first FirstRead, key string, known *tiers.Entry) remote.Want {
	f, maxRequest := s.f, s.origin.MaxRequest()
	// More would come faster in parallel, once the size is known.
	most := min(shortCopy, maxRequest, f.batch()*f.blockSize)
	most = max(most/f.blockSize*f.blockSize, min(f.blockSize, maxRequest))
	if first.Length <= 0 || !origin.PossibleSize(max(first.Offset, 0)) || most < f.blockSize || s.origin.Config().Verify == "md5" || s.origin.Shared() {
		return remote.Want{}
	}
	if first.Offset < 0 && known != nil {
		first.Offset = max(known.Object().Size-first.Length, 0)
	}
	length := min(first.Length, most)
	want := remote.Want{Offset: -1, Length: length + f.blockSize - 1} // its alignment is not known
	if first.Offset >= 0 {
		blocks := f.blocks(span{first.Offset, first.Offset + length})
		want = remote.Want{Offset: blocks.from * f.blockSize, Length: min((blocks.to-blocks.from)*f.blockSize, most)}
	} else if want.Length > maxRequest || length < first.Length {
		return remote.Want{}
	}
	if known != nil && !f.lacks(known, want) {
		return remote.Want{}
	}
	// Whole blocks are a waste if they are not kept. A Decider cannot be asked before the file is seen.
	cfg := f.admission.Config()
	if cfg.Admission.Frozen || f.admission.Check() == admission.Flood || !admission.Treat(cfg, s.origin.Name()+"/"+key).Cache {
		return remote.Want{}
	}
	return want
}

// lacks reports whether all of want would have to be downloaded, even if e is still current.
func (f *Fetcher) lacks(e *tiers.Entry, want remote.Want) bool {
	obj := e.Object()
	if obj.Volatile { // nothing of it will be kept; one with a time can be opened only by a HEAD
		return obj.ModTime.IsZero()
	}
	blocks := f.wantedBlocks(want, obj.Size)
	for i := blocks.from; i < blocks.to; i++ {
		if e.Where(i) != tiers.Tier3 || f.inFlight(e, i) {
			return false
		}
	}
	return blocks.from < blocks.to
}

// wantedBlocks returns the blocks that lie whole within want.
func (f *Fetcher) wantedBlocks(want remote.Want, size int64) span {
	if want.Offset < 0 {
		want.Offset = max(size-want.Length, 0)
	}
	return span{(want.Offset + f.blockSize - 1) / f.blockSize, f.blocks(span{0, min(want.Offset+want.Length, size)}).to}
}

// Adopt takes over the reply to the look-up that asked for want and found h's version.
// It comes before h's first read.
func (h *File) Adopt(reply *origin.Reply, want remote.Want) {
	f := h.f
	decision, err := h.admit()
	if err != nil {
		reply.Close()
		return
	}
	blocks := f.wantedBlocks(want, h.size())
	why := demand(false)
	why.reply = h.atOrigin().Adopt(reply, blocks.from*f.blockSize)
	if why.reply != nil {
		_, _ = h.launch(blocks, why, decision, nil)
		h.brought = span{blocks.from * f.blockSize, min(blocks.to*f.blockSize, h.size())}
		h.state.CompareAndSwap(ready, opened)
	}
}

// SmallFile is the size up to which a file is taken to be read whole, if at all.
const SmallFile = 1 << 20
