package workingset

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/bits"
	"slices"
	"strings"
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
	// Files is in order of Key.
	Files []File
	// Runs has the first commit of each of the last runs, its own included, oldest
	// first. Only a commit has any, and not one of format 1.
	Runs []ID
	// Term is that of the last primary that its writer knew of. It is zero if the shard has had none.
	Term Term
	// Dirs has the directories that a mount has made. Any other exists for as long as it has a file.
	Dirs []Dir
}

// A Dir is a directory of a commit.
type Dir struct {
	Name    string
	Written time.Time
	// Mode is as in [File].
	Mode uint32
}

// maxMode is the largest that a stat gives.
const maxMode = 0o177777

// A File is one file of a manifest, with its part of the working set.
type File struct {
	// Object's Key is where the file lies in the shard.
	remote.Object
	// Alias is the file's name, if that is not its key.
	Alias string
	// Written is when a primary last changed it. It is zero for other files.
	Written time.Time
	// Mode is its type and permissions, as a stat gives them. It is zero unless a mount has set it.
	Mode uint32
	// Piece is zero unless the object is only a part of the file of that name.
	Piece Piece
	// Pieces is set by [ByName] alone, on a file that has no object of its own. It is in order of offset.
	Pieces []File
	// Blocks is in order of Index.
	Blocks []Block
}

// Name returns what the commit calls f.
func (f File) Name() string { return cmp.Or(f.Alias, f.Key) }

// Modified returns when f last changed, as far as that is known.
func (f File) Modified() time.Time { return cmp.Or(f.Written, f.ModTime) }

// Named returns f under that name.
func (f File) Named(name string) File {
	f.Alias = name
	if name == f.Key {
		f.Alias = ""
	}
	return f
}

// A Block is a block of a working set, with how hot it was.
type Block struct {
	Index uint32
	// Uses is about how often it had been read again, up to 15.
	Uses uint8
	// Recency falls from 7 to 0 as the time since its last read grows from seconds to a day.
	Recency uint8
	// InMemory is set if it was in tier1.
	InMemory bool
}

// NewBlock describes a block that has been read again so many times, and then been idle.
func NewBlock(index uint32, uses uint8, idle time.Duration, inMemory bool) Block {
	idle = max(idle, 0)
	uses >>= min(idle/time.Hour, 8)
	if uses > 11 {
		uses = 7 + uint8(bits.Len8(uses)) // 11 up to 15
	}
	return Block{index, uses, uint8(7 - min((bits.Len64(uint64(idle/(15*time.Second)))+1)/2, 7)), inMemory}
}

// Rank orders blocks by frequency, then tier, then recency. More is hotter.
func (b Block) Rank() int { return int(b.Uses)<<4 | int(b.heat()>>7)<<3 | int(b.Recency) }

// heat is what is stored of b beside its index.
func (b Block) heat() uint8 {
	heat := min(b.Uses, 15)<<3 | b.Recency&7
	if b.InMemory {
		heat |= 1 << 7
	}
	return heat
}

// Encode returns m as it is stored. It refuses one that [DecodeManifest] would.
func (m *Manifest) Encode() ([]byte, error) {
	var w codec.Writer
	w.Int(m.Generation)
	w.Time(m.Created)
	w.Uint(m.Nonce)
	w.String(string(m.Metadata))
	w.Int(m.BlockSize)
	m.encodeRuns(&w)
	w.Int(m.Term.Number)
	w.Uint(m.Term.Nonce)
	w.Int(int64(len(m.Files)))
	for _, f := range m.Files {
		w.String(f.Key)
		w.Object(Portable(f.Object))
		w.String(f.Alias)
		w.Time(f.Written)
		w.Int(int64(f.Mode))
		w.Int(f.Piece.Offset)
		w.Int(f.Piece.FileSize)
		w.Int(int64(len(f.Blocks)))
		// The gaps go together, and then the heats: each packs better with its like.
		var next uint32
		for _, b := range f.Blocks {
			w.Int(int64(b.Index - next))
			next = b.Index + 1
		}
		for _, b := range f.Blocks {
			w.Int(int64(b.heat()))
		}
	}
	w.Int(int64(len(m.Dirs)))
	for _, d := range m.Dirs {
		w.String(d.Name)
		w.Time(d.Written)
		w.Int(int64(d.Mode))
	}
	out := bytes.NewBufferString(codec.Manifest.Line())
	zw := gzip.NewWriter(out)
	_, _ = zw.Write(w)
	_ = zw.Close() // a bytes.Buffer takes everything
	if len(m.Files) > MaxFiles || len(w) > maxUnpacked || out.Len() > MaxManifestSize {
		return nil, fmt.Errorf("a manifest of %d files is too large", len(m.Files))
	}
	if _, err := decodeRecords(codec.Manifest.Version, w); err != nil {
		return nil, fmt.Errorf("%w: a manifest needs a block size, and its files and their blocks in order and within the limits", fs.ErrInvalid)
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
	return decodeRecords(version, data)
}

func decodeRecords(version int, data []byte) (*Manifest, error) {
	r := codec.NewReader(data)
	m := new(Manifest)
	m.Generation, m.Created, m.Nonce = r.Int(math.MaxInt64-1), r.Time(), r.Uint()
	m.Metadata, m.BlockSize = []byte(r.String()), r.Int(1<<30)
	if version >= 2 {
		m.decodeRuns(&r)
	}
	if version >= 3 {
		m.Term = Term{r.Int(math.MaxInt64 - 1), r.Uint()}
	}
	r.Require(len(data) <= maxUnpacked && len(m.Metadata) <= MaxMetadata && m.BlockSize >= tiers.ChunkSize)
	room := int64(MaxBlocks)
	for n := r.Count(MaxFiles); n > 0 && r.OK(); n-- {
		f := File{Object: r.Object(r.String())}
		r.Require(remote.CheckKey(f.Key) == nil && (m.Files == nil || m.Files[len(m.Files)-1].Key < f.Key))
		if version >= 3 {
			f.Alias, f.Written = r.String(), r.Time()
			r.Require(f.Alias == "" || remote.CheckKey(f.Alias) == nil)
		}
		if version >= 4 {
			f.Mode, f.Piece = uint32(r.Int(maxMode)), Piece{r.Int(math.MaxInt64), r.Int(math.MaxInt64)}
		}
		f.Blocks = make([]Block, r.Count(room))
		room -= int64(len(f.Blocks))
		last, next := min((f.Size+m.BlockSize-1)/m.BlockSize, math.MaxUint32)-1, int64(0)
		for i := range f.Blocks {
			index := next + r.Int(last-next)
			f.Blocks[i].Index, next = uint32(index), index+1
		}
		for i := range f.Blocks {
			heat := uint8(r.Int(math.MaxUint8))
			f.Blocks[i] = Block{f.Blocks[i].Index, heat >> 3 & 15, heat & 7, heat>>7 != 0}
		}
		m.Files = append(m.Files, f)
	}
	r.Require(namesAgree(m.Files))
	if version >= 4 {
		for n := r.Count(MaxFiles); n > 0 && r.OK(); n-- {
			d := Dir{r.String(), r.Time(), uint32(r.Int(maxMode))}
			r.Require(remote.CheckKey(d.Name) == nil)
			m.Dirs = append(m.Dirs, d)
		}
	}
	return m, r.Close()
}

// Sort puts files in the order that a manifest has.
func Sort(files []File) {
	slices.SortFunc(files, func(a, b File) int { return strings.Compare(a.Key, b.Key) })
}

// Portable returns obj as a manifest names it. Its change time is left out, so that a commit outlasts a chown.
func Portable(obj remote.Object) remote.Object {
	obj.ChangeTime = time.Time{}
	return obj
}

// Find returns the version that files, which are sorted, have for key.
func Find(files []File, key string) (remote.Object, bool) {
	f, ok := FindFile(files, key)
	return f.Object, ok
}

// FindFile returns the one of files, which are sorted, that has that key.
func FindFile(files []File, key string) (File, bool) {
	i, ok := slices.BinarySearchFunc(files, key, func(f File, key string) int { return strings.Compare(f.Key, key) })
	if !ok {
		return File{}, false
	}
	return files[i], true
}
