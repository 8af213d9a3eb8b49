package workingset

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/tiercache/tiercache/tiers"
)

// listingPart is the size of the records that a listing's names are cut into.
const listingPart = 256 << 10

// A Listing is what a cache knows of one directory, in a form that is its own business.
type Listing struct {
	Dir tiers.Name
	// Summary is small. In a [Batch], nil deletes the listing.
	Summary []byte
	// Names may be large. In a [Batch], nil keeps those that are there.
	Names []byte
}

func (w *writer) listing(l Listing) error {
	key := keyOf(kindListing, l.Dir)
	w.setIf(l.Summary != nil, key, l.Summary)
	if l.Summary != nil && l.Names == nil {
		return nil
	}
	var old [][]byte
	if err := w.d.scan(slices.Concat(key, []byte{0}), slices.Concat(key, []byte{1}), func(part, _ []byte) error {
		old = append(old, bytes.Clone(part))
		return nil
	}); err != nil {
		return err
	}
	for _, part := range old {
		w.setIf(false, part, nil)
	}
	for i, part := range slices.Collect(slices.Chunk(l.Names, listingPart)) {
		w.setIf(l.Summary != nil, binary.BigEndian.AppendUint32(slices.Concat(key, []byte{0}), uint32(i)), part)
	}
	return nil
}

// Listings returns all that have been saved.
func (x *Index) Listings() ([]Listing, error) {
	var all []Listing
	err := x.db.Load().scan([]byte{kindListing}, []byte{kindListing + 1}, func(key, value []byte) error {
		if dir, _, isPart := splitKey(key); !isPart {
			all = append(all, Listing{Dir: dir, Summary: bytes.Clone(value)})
		} else if last := len(all) - 1; last >= 0 && all[last].Dir == dir {
			all[last].Names = append(all[last].Names, value...)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}
