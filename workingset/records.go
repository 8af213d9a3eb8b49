package workingset

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A key is one of these bytes, an origin, a NUL, and a key or a prefix. A leaf's
// is its file's, a NUL, and its number, so a file's records lie together.
const (
	kindCommit = 'c'
	kindDoubt  = 'd'
	kindFile   = 'f'
	kindPin    = 'p'
	kindUpload = 'u'
	// kindRunning has no name. It is there from a start to a clean stop.
	kindRunning = 'r'
)

func keyOf(kind byte, name tiers.Name) []byte {
	return append(append(append([]byte{kind}, name.Origin...), 0), name.Key...)
}

func leafKey(name tiers.Name, leaf int64) []byte {
	return binary.BigEndian.AppendUint32(append(keyOf(kindFile, name), 0), uint32(leaf))
}

// splitKey returns the name in key, and what follows it.
func splitKey(key []byte) (name tiers.Name, rest []byte, hasRest bool) {
	origin, key, _ := bytes.Cut(key[1:], []byte{0})
	key, rest, hasRest = bytes.Cut(key, []byte{0})
	return tiers.Name{Origin: string(origin), Key: string(key)}, rest, hasRest
}

// A File is the record of a file.
type File struct {
	tiers.SavedFile
	// Source identifies the store that the origin's name stood for.
	Source uint32
}

func putObject(w *codec.Writer, o remote.Object) {
	w.Int(o.Size)
	w.Time(o.ModTime)
	w.Flags(o.OpaqueETag)
	for _, s := range []string{o.ETag, o.VersionID, o.ContentType, o.ContentEncoding} {
		w.String(s)
	}
}

func getObject(r *codec.Reader, key string) remote.Object {
	o := remote.Object{Key: key, Size: r.Int(1 << 60), ModTime: r.Time()}
	r.Flags(&o.OpaqueETag)
	o.ETag, o.VersionID, o.ContentType, o.ContentEncoding = r.String(), r.String(), r.String(), r.String()
	return o
}

func encodeFile(w *codec.Writer, f *File) {
	w.Uint32(f.Source)
	w.String(f.Shard)
	putObject(w, f.Object)
	w.Int(f.BlockSize)
	w.Time(f.Validated)
	w.Flags(f.Sound, f.Committed)
	w.Int(int64(len(f.Healed)))
	for _, block := range f.Healed {
		w.Int(block)
	}
	w.Time(f.Cached)
	w.Int(int64(len(f.History)))
	for _, a := range f.History {
		w.Time(a.Minute)
		w.Int(max(a.Reads, 0))
		w.Int(max(a.Stored, 0))
	}
}

func decodeFile(name tiers.Name, data []byte) (*File, error) {
	r := codec.NewReader(data)
	f := &File{Source: r.Uint32()}
	f.Origin, f.Shard, f.Object = name.Origin, r.String(), getObject(&r, name.Key)
	f.BlockSize, f.Validated = r.Int(1<<30), r.Time()
	r.Flags(&f.Sound, &f.Committed)
	for range r.Count(math.MaxUint32) {
		f.Healed = append(f.Healed, r.Int(math.MaxUint32))
	}
	f.Cached = r.Time()
	for range r.Count(64) {
		f.History = append(f.History, tiers.Activity{Minute: r.Time(), Reads: r.Int(math.MaxInt32), Stored: r.Int(math.MaxInt32)})
	}
	return f, r.Close()
}

// encodeLeaf writes a block's file id and time only where they differ from the one before's.
func encodeLeaf(w *codec.Writer, blocks []tiers.SavedBlock) {
	w.Int(int64(len(blocks)))
	var last tiers.SavedBlock
	var next int64
	for _, b := range blocks {
		w.Int(b.Index - next)
		newFile, newTime := b.File != last.File || b.Disk != last.Disk, b.Read.Unix() != last.Read.Unix()
		w.Flags(newFile, newTime, b.Sparse, b.InMemory)
		if newFile {
			w.Uint(b.File)
			w.Uint32(b.Disk)
		}
		if newTime {
			w.Time(b.Read.Truncate(time.Second))
		}
		w.Int(int64(b.Uses))
		w.Int(int64(len(b.Sums)))
		for _, sum := range b.Sums {
			w.Uint32(sum)
		}
		last, next = b, b.Index+1
	}
}

// A leafDecoder uses its memory again for each leaf.
type leafDecoder struct {
	blocks []tiers.SavedBlock
	sums   []uint32
}

func (d *leafDecoder) decode(data []byte) ([]tiers.SavedBlock, error) {
	r := codec.NewReader(data)
	d.blocks, d.sums = d.blocks[:0], d.sums[:0]
	b := tiers.SavedBlock{Index: -1}
	for range r.Count(64) {
		b.Index += 1 + r.Int(math.MaxUint32)
		var newFile, newTime bool
		if r.Flags(&newFile, &newTime, &b.Sparse, &b.InMemory); newFile {
			b.File, b.Disk = r.Uint(), r.Uint32()
		}
		if newTime {
			b.Read = r.Time()
		}
		b.Uses = uint8(r.Int(math.MaxUint8))
		from := len(d.sums)
		for range r.Count(256) {
			d.sums = append(d.sums, r.Uint32())
		}
		b.Sums = d.sums[from:]
		d.blocks = append(d.blocks, b)
	}
	return d.blocks, r.Close()
}
