package upload

import (
	"fmt"
	"io"
	"sync"

	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/tiers"
)

const chunksPerPage = 256

var (
	errRotten = fmt.Errorf("the staged copy is not what was written; check the cache's disk: %w", tiers.ErrCorrupt)
	zeros     [tiers.ChunkSize]byte
)

// A staged file takes checksums of what is written to it, and checks whatever is
// read from it. So the origin gets what was written, or nothing.
type staged struct {
	*vfs.File

	mu    sync.RWMutex
	size  int64
	pages map[int64]*[chunksPerPage]chunk // sparse, as the file may be
}

// A chunk has the checksum of its first length bytes. The rest are zeros.
type chunk struct{ sum, length uint32 }

func newStaged(f *vfs.File) *staged {
	return &staged{File: f, pages: map[int64]*[chunksPerPage]chunk{}}
}

func (s *staged) chunk(i int64) chunk {
	if page := s.pages[i/chunksPerPage]; page != nil {
		return page[i%chunksPerPage]
	}
	return chunk{}
}

func (s *staged) setChunk(i int64, c chunk) {
	if s.pages[i/chunksPerPage] == nil {
		s.pages[i/chunksPerPage] = new([chunksPerPage]chunk)
	}
	s.pages[i/chunksPerPage][i%chunksPerPage] = c
}

// extended returns c with p at the offset at, which is not within c's length.
func (c chunk) extended(at int, p []byte) chunk {
	return chunk{tiers.ExtendSum(tiers.ExtendSum(c.sum, zeros[c.length:at]), p), uint32(at + len(p))}
}

// WriteAt implements [io.WriterAt].
func (s *staged) WriteAt(p []byte, off int64) (done int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for done < len(p) && err == nil {
		var n int
		if at := off + int64(done); at >= s.size {
			n, err = s.append(p[done:], at)
		} else {
			n, err = s.overwrite(p[done:min(len(p), done+tiers.ChunkSize-int(at%tiers.ChunkSize))], at)
		}
		if done += n; n > 0 {
			s.size = max(s.size, off+int64(done))
		}
	}
	return done, err
}

// append writes where nothing has been written.
func (s *staged) append(p []byte, off int64) (int, error) {
	n, err := s.File.WriteAt(p, off)
	for p = p[:n]; len(p) > 0; {
		i, at := off/tiers.ChunkSize, int(off%tiers.ChunkSize)
		piece := p[:min(len(p), tiers.ChunkSize-at)]
		s.setChunk(i, s.chunk(i).extended(at, piece))
		p, off = p[len(piece):], off+int64(len(piece))
	}
	return n, err
}

// overwrite writes within one chunk. What stays of that is checked before it
// goes into the new checksum.
func (s *staged) overwrite(p []byte, off int64) (int, error) {
	i, at := off/tiers.ChunkSize, int(off%tiers.ChunkSize)
	length := int(s.chunk(i).length)
	if at >= length {
		return s.append(p, off)
	}
	buf := make([]byte, tiers.ChunkSize)
	if err := s.readChunks(buf[:length], i); err != nil {
		return 0, err
	}
	n, err := s.File.WriteAt(p, off)
	copy(buf[at:], p[:n])
	s.setChunk(i, chunk{}.extended(0, buf[:max(length, at+n)]))
	return n, err
}

// readChunks fills p from chunk i on. p holds all that was written of each chunk that it reaches.
func (s *staged) readChunks(p []byte, i int64) error {
	if n, err := s.File.ReadAt(p, i*tiers.ChunkSize); n < len(p) {
		return fmt.Errorf("%w (%s)", errRotten, err.Error())
	}
	for ; len(p) > 0; i++ {
		piece := p[:min(len(p), tiers.ChunkSize)]
		if s.chunk(i).extended(len(piece), nil).sum != tiers.ExtendSum(0, piece) {
			return errRotten
		}
		p = p[len(piece):]
	}
	return nil
}

// ReadAt implements [io.ReaderAt].
func (s *staged) ReadAt(p []byte, off int64) (n int, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if off >= s.size {
		return 0, io.EOF
	}
	n = int(min(int64(len(p)), s.size-off))
	from := off - off%tiers.ChunkSize
	to := min((off+int64(n)+tiers.ChunkSize-1)/tiers.ChunkSize*tiers.ChunkSize, s.size)
	if to-from == int64(n) {
		err = s.readChunks(p[:n], from/tiers.ChunkSize)
	} else {
		buf := make([]byte, to-from)
		err = s.readChunks(buf, from/tiers.ChunkSize)
		copy(p[:n], buf[off-from:])
	}
	switch {
	case err != nil:
		return 0, err
	case n < len(p):
		return n, io.EOF
	}
	return n, nil
}
