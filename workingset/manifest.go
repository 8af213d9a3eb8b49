package workingset

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// The limits of a manifest.
const (
	MaxManifestSize = 64 << 20
	MaxMetadata     = 64 << 10
	MaxFiles        = 1 << 20
	// MaxBlocks is the most that a working set has: 4 TiB at the default block size.
	MaxBlocks   = 1 << 24
	maxUnpacked = 256 << 20
)

// A Manifest is a commit, or a working set that was saved between two. It is
// stored as its format line, and then gzipped records.
type Manifest struct {
	ID
	Created   time.Time
	Metadata  []byte
	BlockSize int64
	Files     []ManifestFile
	// runs has the first commit of each of the last runs, oldest first. Only a commit has any.
	runs []ID
}

// ManifestFile is one file, with its part of the working set.
type ManifestFile struct {
	// Object's Key is the file's name in the shard.
	remote.Object
	// Blocks is in order of Index.
	Blocks []HotBlock
}

// A HotBlock is a block of a working set.
type HotBlock struct {
	Index uint32
	Heat  Heat
}

// Heat ranks a block; more is hotter. From the top, it has a bit for being in
// tier1, four for how often it was read, and three for how lately.
type Heat uint8

// HeatOf returns the heat of b at the time now.
func HeatOf(b tiers.SavedBlock, now time.Time) Heat {
	idle := max(now.Sub(b.Read), 0)
	uses := b.Uses >> min(idle/time.Hour, 8)
	if uses > 11 {
		uses = 7 + uint8(bits.Len8(uses)) // 11 up to 15
	}
	h := Heat(uses<<3) | Heat(7-min((bits.Len64(uint64(idle/(15*time.Second)))+1)/2, 7))
	if b.InMemory {
		h |= 1 << 7
	}
	return h
}

// InMemory reports whether the block was in tier1.
func (h Heat) InMemory() bool { return h>>7 != 0 }

// Uses returns about how often the block had been read again, up to 15.
func (h Heat) Uses() uint8 { return uint8(h >> 3 & 15) }

// Rank orders blocks by frequency, then tier, then recency.
func (h Heat) Rank() int { return int(h.Uses())<<4 | int(h>>7)<<3 | int(h&7) }

// Encode returns m as it is stored.
func (m *Manifest) Encode() ([]byte, error) {
	var w codec.Writer
	w.Int(m.Generation)
	w.Time(m.Created)
	w.Uint(m.Nonce)
	w.String(string(m.Metadata))
	w.Int(m.BlockSize)
	m.encodeRuns(&w)
	w.Int(int64(len(m.Files)))
	for _, f := range m.Files {
		w.String(f.Key)
		putObject(&w, f.Object)
		w.Int(int64(len(f.Blocks)))
		// The gaps go together, and then the heats: each packs better with its like.
		var next uint32
		for _, b := range f.Blocks {
			w.Int(int64(b.Index - next))
			next = b.Index + 1
		}
		for _, b := range f.Blocks {
			w.Int(int64(b.Heat))
		}
	}
	out := bytes.NewBufferString(codec.Manifest.Line())
	zw := gzip.NewWriter(out)
	_, _ = zw.Write(w)
	_ = zw.Close() // a bytes.Buffer takes everything
	if len(m.Files) > MaxFiles || len(w) > maxUnpacked || out.Len() > MaxManifestSize {
		return nil, fmt.Errorf("a manifest of %d files is too large", len(m.Files))
	}
	return out.Bytes(), nil
}

// DecodeManifest is the inverse of [Manifest.Encode]. The error for a damaged
// manifest matches [tiers.ErrCorrupt].
func DecodeManifest(data []byte) (*Manifest, error) {
	m, err := decodeManifest(data)
	if err != nil && !errors.Is(err, codec.ErrNewer) {
		return nil, fmt.Errorf("the manifest is damaged (%s): %w", err.Error(), tiers.ErrCorrupt)
	}
	return m, err
}

func decodeManifest(data []byte) (*Manifest, error) {
	version, data, err := codec.Manifest.Check(data)
	if err != nil {
		return nil, err
	}
	zr, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	if data, err = io.ReadAll(io.LimitReader(zr, maxUnpacked+1)); err != nil {
		return nil, err
	}
	r := codec.NewReader(data)
	m := new(Manifest)
	m.Generation, m.Created, m.Nonce = r.Int(math.MaxInt64-1), r.Time(), r.Uint()
	m.Metadata, m.BlockSize = []byte(r.String()), r.Int(1<<30)
	if version >= 2 {
		m.decodeRuns(&r)
	}
	r.Require(len(data) <= maxUnpacked && len(m.Metadata) <= MaxMetadata && m.BlockSize >= tiers.ChunkSize)
	room := int64(MaxBlocks)
	for n := r.Count(MaxFiles); n > 0 && r.OK(); n-- {
		f := ManifestFile{Object: getObject(&r, r.String())}
		r.Require(remote.CheckKey(f.Key) == nil && (m.Files == nil || m.Files[len(m.Files)-1].Key < f.Key))
		f.Blocks = make([]HotBlock, r.Count(room))
		room -= int64(len(f.Blocks))
		last, next := min((f.Size+m.BlockSize-1)/m.BlockSize, math.MaxUint32)-1, int64(0)
		for i := range f.Blocks {
			index := next + r.Int(last-next)
			f.Blocks[i].Index, next = uint32(index), index+1
		}
		for i := range f.Blocks {
			f.Blocks[i].Heat = Heat(r.Int(math.MaxUint8))
		}
		m.Files = append(m.Files, f)
	}
	return m, r.Close()
}
