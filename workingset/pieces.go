package workingset

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/remote"
)

// A Piece says where an object lies in a file that was committed while it was being written. Such
// a file is stored in pieces, so that the next commit needs only those that change. Gaps are zeros.
type Piece struct{ Offset, FileSize int64 }

// ByName returns files under their names. The pieces of a name become one file, whose key no object has.
func ByName(files []File) map[string]File {
	named, pieces := make(map[string]File, len(files)), map[string][]File{}
	for _, f := range files {
		if f.Piece == (Piece{}) {
			named[f.Name()] = f
		} else {
			pieces[f.Name()] = append(pieces[f.Name()], f)
		}
	}
	for name, all := range pieces {
		named[name] = join(all)
	}
	return named
}

func join(pieces []File) File {
	slices.SortFunc(pieces, func(a, b File) int { return cmp.Compare(a.Piece.Offset, b.Piece.Offset) })
	hash := sha256.New()
	for _, p := range pieces {
		fmt.Fprintln(hash, p.Key, p.Piece)
	}
	first, id := pieces[0], fmt.Sprintf("%.16x", hash.Sum(nil))
	whole := remote.Object{Key: stored.Beside(first.Key, id), Size: first.Piece.FileSize, ETag: `"` + id + `"`, OpaqueETag: true}
	return File{Object: whole, Alias: first.Name(), Written: first.Written, Mode: first.Mode, Pieces: pieces}
}

// Stored undoes [ByName]: it returns what a manifest has for f.
func (f File) Stored() []File {
	if f.Pieces == nil {
		return []File{f}
	}
	pieces := slices.Clone(f.Pieces)
	for i := range pieces {
		p := &pieces[i]
		p.Alias, p.Written, p.Mode = f.Alias, f.Written, f.Mode
	}
	return pieces
}

// namesAgree reports whether each name has one file, or else pieces that fit together.
func namesAgree(files []File) bool {
	if !slices.ContainsFunc(files, func(f File) bool { return f.Alias != "" || f.Piece != Piece{} }) {
		return true
	}
	var count int
	for _, f := range ByName(files) {
		var end int64
		for _, p := range f.Pieces {
			if p.Piece.FileSize != f.Size || p.Piece.Offset < end || p.Size > f.Size-p.Piece.Offset {
				return false
			}
			end = p.Piece.Offset + p.Size
		}
		count += max(len(f.Pieces), 1)
	}
	return count == len(files)
}
