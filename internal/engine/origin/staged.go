package origin

import (
	"errors"
	"io"
	"strings"

	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/tiers"
)

// ErrUploaded is what the local copy of a staged file gives once the origin has taken its place.
var ErrUploaded = errors.New("the file has been uploaded")

// Stage has the bytes of key, which is not at the origin yet, taken from local until unstage is called.
func (o *Origin) Stage(key string, local io.ReaderAt) (unstage func()) {
	o.staged.Store(key, local)
	return func() { o.staged.Delete(key) }
}

// IsStaged reports whether key's bytes are taken from a local copy.
func (o *Origin) IsStaged(key string) bool {
	_, ok := o.staged.Load(key)
	return ok
}

// transferStaged feeds s up to end from the file's local copy, for as long as there is one.
func (f *File) transferStaged(s Sink, end int64) error {
	key := f.version().Key
	if !strings.Contains(key, stored.Dir) {
		return nil
	}
	for local, staged := f.Origin.staged.Load(key); s.Offset() < end; {
		space, n, err := s.Space(), 0, ErrUploaded
		space = space[:min(int64(len(space)), end-s.Offset())]
		if staged {
			n, err = local.(io.ReaderAt).ReadAt(space, s.Offset())
		}
		if errors.Is(err, ErrUploaded) { // since the miss, the copy may have been moved into tier2
			n, _ = f.Entry.ReadDisk(space, s.Offset(), tiers.Scan)
			if n == 0 {
				return nil
			}
		} else if err != nil {
			return err
		}
		if err := s.Filled(n); err != nil {
			return err
		}
	}
	return nil
}
