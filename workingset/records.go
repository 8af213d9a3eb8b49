package workingset

import (
	"bytes"
	"encoding/binary"

	"github.com/tiercache/tiercache/tiers"
)

// A key is one of these bytes, an origin, a NUL, and a key or a prefix. The further
// parts of a file or a listing have its key, a NUL, and a number, so its records lie together.
const (
	kindCommit  = 'c'
	kindDoubt   = 'd'
	kindFile    = 'f'
	kindListing = 'l'
	kindPin     = 'p'
	kindUpload  = 'u'
	// kindRunning has no name. It is there from a start to a clean stop.
	kindRunning = 'r'
	// kindRoom has none either.
	kindRoom = 's'
)

func keyOf(kind byte, name tiers.Name) []byte {
	return append(append(append([]byte{kind}, name.Origin...), 0), name.Key...)
}

func recordKey(r tiers.Record) []byte {
	if r.Part == 0 {
		return keyOf(kindFile, r.Name)
	}
	return binary.BigEndian.AppendUint32(append(keyOf(kindFile, r.Name), 0), r.Part-1)
}

// splitKey returns the name in key, and what follows it.
func splitKey(key []byte) (name tiers.Name, rest []byte, hasRest bool) {
	origin, key, _ := bytes.Cut(key[1:], []byte{0})
	key, rest, hasRest = bytes.Cut(key, []byte{0})
	return tiers.Name{Origin: string(origin), Key: string(key)}, rest, hasRest
}
