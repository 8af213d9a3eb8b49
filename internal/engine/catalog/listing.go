package catalog

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"maps"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/remote"
)

// An Entry is one name in a directory. In an object store it can be both a file and a directory.
type Entry struct {
	Name      string
	File, Dir bool
	// Version is the file's.
	Version remote.Object
	unsure  bool
}

// IsDir reports whether a file system shows e as a directory. An empty object of its name only marks it.
func (e Entry) IsDir() bool { return e.Dir && (!e.File || e.Version.Size == 0) }

func (e Entry) exists() bool { return e.File || e.Dir }

// A Listing is a directory at one moment, sorted by name. It never changes, and holds
// no pointer for an entry, so it can be large and be kept for as long as it is being read.
type Listing struct {
	dir   string
	ended time.Time
	// data has for each entry its name and then the rest, each after its length.
	data    []byte
	offsets []uint32
	subdirs []uint32 // the offsets of those
}

// maxListing keeps offsets within their type.
const maxListing = 1 << 31

// Ended returns when the origin finished giving it.
func (l *Listing) Ended() time.Time { return l.ended }

// Len returns the number of entries.
func (l *Listing) Len() int { return len(l.offsets) }

// At returns entry i.
func (l *Listing) At(i int) Entry { return l.decode(l.offsets[i]) }

// All yields the entries.
func (l *Listing) All() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, at := range l.offsets {
			if !yield(l.decode(at)) {
				return
			}
		}
	}
}

// Find returns the entry called name, which is neither a file nor a directory if there is none.
func (l *Listing) Find(name string) Entry {
	if i, ok := l.search(l.offsets, name); ok {
		return l.At(i)
	}
	return Entry{Name: name}
}

func (l *Listing) search(offsets []uint32, name string) (i int, found bool) {
	i = sort.Search(len(offsets), func(i int) bool { return string(l.name(offsets[i])) >= name })
	return i, i < len(offsets) && string(l.name(offsets[i])) == name
}

func (l *Listing) size() int64 { return int64(len(l.data) + 4*(len(l.offsets)+len(l.subdirs))) }

// field returns what follows a length at the start of data, and what follows that. A fault gives nil for both.
func field(data []byte) (value, rest []byte) {
	n, at := binary.Uvarint(data)
	if at <= 0 || n > uint64(len(data)-at) {
		return nil, nil
	}
	return data[at:][:n], data[at:][n:]
}

func (l *Listing) name(at uint32) []byte {
	name, _ := field(l.data[at:])
	return name
}

// raw returns all of an entry, and its part after the name, which is nil if it is malformed.
func (l *Listing) raw(at uint32) (whole, details []byte) {
	_, rest := field(l.data[at:])
	details, rest = field(rest)
	return l.data[at : len(l.data)-len(rest)], details
}

func (l *Listing) decode(at uint32) Entry {
	e := Entry{Name: string(l.name(at))}
	_, details := l.raw(at)
	r := codec.NewReader(details)
	r.Flags(&e.File, &e.Dir, &e.unsure)
	if e.File {
		e.Version = r.Object(strings.TrimPrefix(l.dir+"/"+e.Name, "/"))
	}
	return e
}

// add appends e. The listing is out of order until [Listing.sorted].
func (l *Listing) add(e Entry) {
	details := make(codec.Writer, 0, 96)
	details.Flags(e.File, e.Dir, e.unsure)
	if e.File {
		details.Object(e.Version)
	}
	at, w := uint32(len(l.data)), codec.Writer(l.data)
	w.String(e.Name)
	w.Int(int64(len(details)))
	w = append(w, details...)
	l.data = w
	l.index(at, details)
}

func (l *Listing) copy(from *Listing, at uint32) {
	whole, details := from.raw(at)
	l.index(uint32(len(l.data)), details)
	l.data = append(l.data, whole...)
}

func (l *Listing) index(at uint32, details []byte) {
	var file, dir bool
	r := codec.NewReader(details)
	r.Flags(&file, &dir)
	if dir {
		l.subdirs = append(l.subdirs, at)
	}
	l.offsets = append(l.offsets, at)
}

func (l *Listing) emptyLike() *Listing {
	return &Listing{dir: l.dir, ended: l.ended, data: make([]byte, 0, len(l.data)), offsets: make([]uint32, 0, len(l.offsets))}
}

// sorted returns l in order, with the entries of one name merged.
func (l *Listing) sorted() *Listing {
	slices.SortFunc(l.offsets, func(a, b uint32) int { return cmp.Or(bytes.Compare(l.name(a), l.name(b)), cmp.Compare(a, b)) })
	out := l.emptyLike()
	for rest := l.offsets; len(rest) > 0; {
		n := 1
		for n < len(rest) && bytes.Equal(l.name(rest[0]), l.name(rest[n])) {
			n++
		}
		if n == 1 {
			out.copy(l, rest[0])
		} else {
			out.add(l.merge(rest[:n]))
		}
		rest = rest[n:]
	}
	return out
}

func (l *Listing) merge(offsets []uint32) (merged Entry) {
	for _, at := range offsets {
		e := l.decode(at)
		merged.Name, merged.Dir = e.Name, merged.Dir || e.Dir
		if e.File {
			merged.File, merged.Version = true, e.Version
		}
	}
	return merged
}

// with returns l with these entries in place of its own.
func (l *Listing) with(changes map[string]Entry) *Listing {
	if len(changes) == 0 {
		return l
	}
	out, rest := l.emptyLike(), l.offsets
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		i, found := l.search(rest, name)
		for _, at := range rest[:i] {
			out.copy(l, at)
		}
		rest = rest[i:]
		if found {
			rest = rest[1:]
		}
		if e := changes[name]; e.exists() {
			out.add(e)
		}
	}
	for _, at := range rest {
		out.copy(l, at)
	}
	return out
}

// parseListing takes over data, and returns nil if that is malformed.
func parseListing(dir string, data []byte) *Listing {
	l := &Listing{dir: dir, data: data}
	for at := 0; at < len(data); {
		whole, details := l.raw(uint32(at))
		if len(details) == 0 || at >= maxListing {
			return nil
		}
		l.index(uint32(at), details)
		at += len(whole)
	}
	return l
}
