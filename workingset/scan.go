package workingset

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/tiercache/tiercache/tiers"
)

// scan calls each for the records from lower up to upper, until it returns an error.
func (d *database) scan(lower, upper []byte, each func(key, value []byte) error) error {
	return d.call(func() (err error) {
		it, err := d.db.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
		if err != nil {
			return err
		}
		for it.First(); it.Valid() && err == nil; it.Next() {
			err = each(it.Key(), it.Value())
		}
		return errors.Join(err, it.Close())
	})
}

// Summary is all that the index holds beside files.
type Summary struct {
	// Crashed is set if the last cache to use the index did not stop cleanly.
	Crashed bool
	Pins    []tiers.Name
	Uploads []Upload
	// Written names the shards whose newest commit this node made.
	Written []tiers.Name
}

func (d *database) readSummary() (Summary, error) {
	var s Summary
	each := func(key, value []byte) error {
		name, rest, _ := splitKey(key)
		switch key[0] {
		case kindRunning:
			s.Crashed = true
		case kindPin:
			s.Pins = append(s.Pins, name)
		case kindUpload:
			s.Uploads = append(s.Uploads, Upload{name, string(rest), string(value)})
		case kindCommit:
			if decodeHead(name, value).Own {
				s.Written = append(s.Written, name)
			}
		}
		return nil
	}
	if err := errors.Join(d.scan([]byte{kindCommit}, []byte{kindFile}, each), d.scan([]byte{kindFile + 1}, nil, each)); err != nil {
		return Summary{}, err
	}
	return s, nil
}

// A Visitor is told of each file, and then of each of its leaves. What it is
// given is valid only during the call.
type Visitor interface {
	// File is given nil for a file whose record is missing or malformed.
	File(name tiers.Name, f *File) error
	// Leaf is given no blocks if the leaf is malformed.
	Leaf(leaf int64, blocks []tiers.SavedBlock)
}

// Files visits every file, in the order of [tiers.Name.Compare].
func (x *Index) Files(v Visitor) error { return x.visit([]byte{kindFile}, []byte{kindFile + 1}, v) }

// File visits one file, if it is saved.
func (x *Index) File(name tiers.Name, v Visitor) error {
	return x.visit(keyOf(kindFile, name), append(keyOf(kindFile, name), 1), v)
}

func (x *Index) visit(lower, upper []byte, v Visitor) error {
	var leaves leafDecoder
	var current []byte // the file's key, and a NUL
	return x.db.Load().scan(lower, upper, func(key, value []byte) error {
		if current == nil || !bytes.HasPrefix(key, current) {
			name, _, isLeaf := splitKey(key)
			current = append(keyOf(kindFile, name), 0)
			f, err := decodeFile(name, value)
			if err != nil || isLeaf {
				f = nil
			}
			if err := v.File(name, f); err != nil || !isLeaf {
				return err
			}
		}
		if number := key[len(current):]; len(number) == 4 {
			blocks, err := leaves.decode(value)
			if err != nil {
				blocks = nil
			}
			v.Leaf(int64(binary.BigEndian.Uint32(number)), blocks)
		}
		return nil
	})
}
