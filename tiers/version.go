package tiers

import (
	"time"
	"unique"

	"github.com/tiercache/tiercache/remote"
)

// A version is an origin's name and a [remote.Object], in half the memory.
type version struct {
	text    string // the key, the ETag and the version id
	size    int64
	seconds int64 // of ModTime
	kind    unique.Handle[kind]

	nanos, keyEnd, tagEnd uint32
	// serial tells the entries that have had one slot apart.
	serial uint32
}

// A kind is what many files have in common.
type kind struct {
	origin, contentType, contentEncoding string
	header                               remote.Header
	opaqueETag, volatile                 bool
	zone                                 *time.Location
}

func pack(origin string, obj remote.Object) version {
	return version{
		text: obj.Key + obj.ETag + obj.VersionID, keyEnd: uint32(len(obj.Key)), tagEnd: uint32(len(obj.Key) + len(obj.ETag)),
		size: obj.Size, seconds: obj.ModTime.Unix(), nanos: uint32(obj.ModTime.Nanosecond()),
		kind: unique.Make(kind{origin, obj.ContentType, obj.ContentEncoding, obj.Header, obj.OpaqueETag, obj.Volatile, obj.ModTime.Location()}),
	}
}

// Name returns the name of the file.
func (e *Entry) Name() Name { return Name{e.kind.Value().origin, e.text[:e.keyEnd]} }

// Object returns the version of the file, as it was last described.
func (e *Entry) Object() remote.Object {
	if e.flags.Load()&amended != 0 {
		if obj, ok := e.t.amended.Load(e); ok {
			return obj.(remote.Object)
		}
	}
	k := e.kind.Value()
	return remote.Object{
		Key: e.text[:e.keyEnd], ETag: e.text[e.keyEnd:e.tagEnd], VersionID: e.text[e.tagEnd:],
		Size: e.size, ModTime: time.Unix(e.seconds, int64(e.nanos)).In(k.zone),
		OpaqueETag: k.opaqueETag, ContentType: k.contentType, ContentEncoding: k.contentEncoding, Header: k.header, Volatile: k.volatile,
	}
}

// Amend takes obj, which has the same bytes, as the entry's description. The caller holds a handle.
func (e *Entry) Amend(obj remote.Object) {
	was := e.Object()
	if was.ModTime.Equal(obj.ModTime) {
		was.ModTime = obj.ModTime
	}
	if was == obj || was.Key != obj.Key || !was.SameVersion(obj) {
		return
	}
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	e.t.amended.Store(e, obj)
	e.flags.Or(amended)
	e.changedLocked()
}
