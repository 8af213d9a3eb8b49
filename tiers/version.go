package tiers

import (
	"encoding/binary"
	"time"
	"unique"

	"github.com/tiercache/tiercache/remote"
)

// A version is an origin's name and a [remote.Object], in half the memory.
type version struct {
	text    string // the key, the ETag, the version id, and the change time if the kind has one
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
	opaqueETag, volatile, hasChangeTime  bool
	zone                                 *time.Location
}

func pack(origin string, obj remote.Object) version {
	var changed []byte
	if !obj.ChangeTime.IsZero() {
		changed = binary.LittleEndian.AppendUint64(make([]byte, 0, 8), uint64(obj.ChangeTime.UnixNano()))
	}
	return version{
		text: obj.Key + obj.ETag + obj.VersionID + string(changed), keyEnd: uint32(len(obj.Key)), tagEnd: uint32(len(obj.Key) + len(obj.ETag)),
		size: obj.Size, seconds: obj.ModTime.Unix(), nanos: uint32(obj.ModTime.Nanosecond()),
		kind: unique.Make(kind{origin, obj.ContentType, obj.ContentEncoding, obj.Header, obj.OpaqueETag, obj.Volatile, changed != nil, obj.ModTime.Location()}),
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
	id := e.text[e.tagEnd:]
	var changed time.Time
	if k.hasChangeTime {
		at := len(id) - 8
		id, changed = id[:at], time.Unix(0, int64(binary.LittleEndian.Uint64([]byte(id[at:]))))
	}
	return remote.Object{
		Key: e.text[:e.keyEnd], ETag: e.text[e.keyEnd:e.tagEnd], VersionID: id, ChangeTime: changed,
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
	if was.ChangeTime.Equal(obj.ChangeTime) {
		was.ChangeTime = obj.ChangeTime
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
