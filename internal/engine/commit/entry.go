package commit

import (
	"context"
	"slices"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// Entry returns that of a file of the shard, with a handle.
func (s *Shard) Entry(f workingset.File) *tiers.Entry {
	version := f.Object
	version.Key = s.target(f.Key).Key
	if f.Pieces == nil {
		return s.origin.Entry(version, s.counters)
	}
	s.joined.Lock()
	defer s.joined.Unlock()
	j := s.joined.files[f.Key]
	if j == nil {
		j = &joinedFile{s: s, pieces: f.Pieces, entry: s.origin.Entry(version, s.counters)}
		j.unstage = s.origin.Stage(version.Key, j)
		s.joined.files[f.Key] = j
	}
	j.entry.Ref()
	return j.entry
}

// A joinedFile is an entry of the table like any other, but its misses are read from its pieces.
type joinedFile struct {
	s       *Shard
	pieces  []workingset.File
	entry   *tiers.Entry // it has a handle on this
	unstage func()
}

func (j *joinedFile) ReadAt(p []byte, off int64) (int, error) {
	clear(p)
	end := off + int64(len(p))
	first, _ := slices.BinarySearchFunc(j.pieces, off, func(piece workingset.File, off int64) int {
		if piece.Piece.Offset+piece.Size <= off {
			return -1
		}
		return 1
	})
	for _, piece := range j.pieces[first:] {
		start := piece.Piece.Offset
		if start >= end {
			break
		}
		from, to := max(start, off), min(start+piece.Size, end)
		if err := j.s.readPiece(piece, p[from-off:to-off], from-start); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (s *Shard) readPiece(piece workingset.File, p []byte, off int64) error {
	e := s.Entry(piece)
	defer e.Close()
	f, err := s.origin.OpenKnown(e, s.counters, fetch.Query)
	if err != nil {
		return err
	}
	defer f.Close()
	// The rest of the piece is sure to be wanted, and costs no further round trip.
	f.Hint(off, piece.Size-off)
	_, err = f.ReadAt(context.Background(), p, off)
	return err
}

// shedJoined drops the joined files that nobody has open. Their pieces stay cached.
func (s *Shard) shedJoined() {
	s.joined.Lock()
	defer s.joined.Unlock()
	for key, j := range s.joined.files {
		if !j.entry.Shared() {
			delete(s.joined.files, key)
			j.unstage()
			s.origin.Forget(j.entry.Name().Key)
			j.entry.Close()
		}
	}
}
