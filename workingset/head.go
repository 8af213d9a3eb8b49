package workingset

import (
	"bytes"
	"errors"
	"math"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// A Head is the newest commit of a shard that this node has made or recovered.
type Head struct {
	// Shard's Key is its prefix.
	Shard  tiers.Name
	Source uint32
	// Own is set if this node made the commit.
	Own bool
	// Stored is the manifest's version at the origin, without its key. Format 1 has none.
	Stored   remote.Object
	Manifest []byte
}

func (h Head) encode() []byte {
	var w codec.Writer
	w.Uint32(h.Source)
	w.Flags(h.Own, true)
	w.Object(h.Stored)
	return append(w, h.Manifest...)
}

func decodeHead(shard tiers.Name, value []byte) Head {
	r := codec.NewReader(value)
	h := Head{Shard: shard, Source: r.Uint32()}
	var stored bool
	r.Flags(&h.Own, &stored)
	if stored {
		h.Stored = r.Object("")
	}
	h.Manifest = r.Rest()
	if !r.OK() {
		return Head{Shard: shard}
	}
	return h
}

func (id ID) encode() []byte {
	var w codec.Writer
	w.Int(id.Generation)
	w.Uint(id.Nonce)
	return w
}

// Head returns a shard's head, whose Manifest is nil if it has none, and its doubt.
func (x *Index) Head(shard tiers.Name) (h Head, doubt ID, err error) {
	err = errors.Join(
		x.get(keyOf(kindCommit, shard), func(value []byte) error {
			h = decodeHead(shard, bytes.Clone(value))
			return nil
		}),
		x.get(keyOf(kindDoubt, shard), func(value []byte) error {
			r := codec.NewReader(value)
			doubt = ID{r.Int(math.MaxInt64), r.Uint()}
			return r.Close()
		}))
	if err != nil {
		return Head{}, ID{}, err
	}
	return h, doubt, nil
}

func (x *Index) get(key []byte, found func(value []byte) error) error {
	return x.db.Load().scan(key, append(bytes.Clone(key), 0), func(_, value []byte) error { return found(value) })
}
