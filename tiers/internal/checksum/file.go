package checksum

import (
	"fmt"
	"hash/crc32"
	"io"
	"sync"
)

const chunksPerPage = 256

var (
	errRotten = fmt.Errorf("the local copy is not what was written; check its disk: %w", ErrCorrupt)
	zeros     [ChunkSize]byte
)

// Storage is what a [File] is kept in.
type Storage interface {
	io.ReaderAt
	io.WriterAt
}

// A File takes checksums of what is written to it, and checks whatever is read
// from it. It is safe for concurrent use.
type File struct {
	storage Storage
	// given is how many bytes it began with. Their checksums are taken when they are first read.
	given int64

	mu   sync.RWMutex // held alone for a write
	size int64

	pagesMu sync.Mutex
	pages   map[int64]*[chunksPerPage]chunk // sparse, as the file may be
}

// A chunk has the checksum of its first length bytes. The rest are zeros.
type chunk struct{ sum, length uint32 }

// NewFile returns the File in storage, which has size bytes. Only one that begins empty may be written.
func NewFile(storage Storage, size int64) *File {
	return &File{storage: storage, given: size, size: size, pages: map[int64]*[chunksPerPage]chunk{}}
}

func (f *File) chunk(i int64) chunk {
	f.pagesMu.Lock()
	defer f.pagesMu.Unlock()
	if page := f.pages[i/chunksPerPage]; page != nil {
		return page[i%chunksPerPage]
	}
	return chunk{}
}

func (f *File) setChunk(i int64, c chunk) {
	f.pagesMu.Lock()
	defer f.pagesMu.Unlock()
	if f.pages[i/chunksPerPage] == nil {
		f.pages[i/chunksPerPage] = new([chunksPerPage]chunk)
	}
	f.pages[i/chunksPerPage][i%chunksPerPage] = c
}

// Sums returns the checksums of the whole file, which must not be written meanwhile.
func (f *File) Sums() ([]uint32, error) {
	sums := make([]uint32, Count(f.size))
	for i := range int64(len(sums)) {
		length := min(f.size-i*ChunkSize, ChunkSize)
		if f.given > 0 && f.chunk(i).length == 0 {
			if err := f.readChunks(make([]byte, length), i); err != nil {
				return nil, err
			}
		}
		sums[i] = f.chunk(i).extended(int(length), nil).sum
	}
	return sums, nil
}

// extended returns c with p at the offset at, which is not within c's length.
func (c chunk) extended(at int, p []byte) chunk {
	return chunk{crc32.Update(crc32.Update(c.sum, castagnoli, zeros[c.length:at]), castagnoli, p), uint32(at + len(p))}
}

// WriteAt implements [io.WriterAt].
func (f *File) WriteAt(p []byte, off int64) (done int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for done < len(p) && err == nil {
		var n int
		if at := off + int64(done); at >= f.size {
			n, err = f.append(p[done:], at)
		} else {
			n, err = f.overwrite(p[done:min(len(p), done+ChunkSize-int(at%ChunkSize))], at)
		}
		done += n
		if n > 0 {
			f.size = max(f.size, off+int64(done))
		}
	}
	return done, err
}

// append writes where nothing has been written.
func (f *File) append(p []byte, off int64) (int, error) {
	n, err := f.storage.WriteAt(p, off)
	for p = p[:n]; len(p) > 0; {
		i, at := off/ChunkSize, int(off%ChunkSize)
		piece := p[:min(len(p), ChunkSize-at)]
		f.setChunk(i, f.chunk(i).extended(at, piece))
		p, off = p[len(piece):], off+int64(len(piece))
	}
	return n, err
}

// overwrite writes within one chunk. What stays of that is checked before it
// goes into the new checksum.
func (f *File) overwrite(p []byte, off int64) (int, error) {
	i, at := off/ChunkSize, int(off%ChunkSize)
	length := int(f.chunk(i).length)
	if at >= length {
		return f.append(p, off)
	}
	buf := make([]byte, ChunkSize)
	if err := f.readChunks(buf[:length], i); err != nil {
		return 0, err
	}
	n, err := f.storage.WriteAt(p, off)
	copy(buf[at:], p[:n])
	f.setChunk(i, chunk{}.extended(0, buf[:max(length, at+n)]))
	return n, err
}

// readChunks fills p from chunk i on. p holds all that was written of each chunk that it reaches.
func (f *File) readChunks(p []byte, i int64) error {
	if n, err := f.storage.ReadAt(p, i*ChunkSize); n < len(p) {
		return fmt.Errorf("%w (%s)", errRotten, err.Error())
	}
	for ; len(p) > 0; i++ {
		piece := p[:min(len(p), ChunkSize)]
		if want, got := f.chunk(i), (chunk{}).extended(0, piece); f.given > 0 && want.length == 0 {
			f.setChunk(i, got)
		} else if want.extended(len(piece), nil) != got {
			return errRotten
		}
		p = p[len(piece):]
	}
	return nil
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, off int64) (n int, err error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if off >= f.size {
		return 0, io.EOF
	}
	n = int(min(int64(len(p)), f.size-off))
	from := off - off%ChunkSize
	to := min((off+int64(n)+ChunkSize-1)/ChunkSize*ChunkSize, f.size)
	if to-from == int64(n) {
		err = f.readChunks(p[:n], from/ChunkSize)
	} else {
		buf := make([]byte, to-from)
		err = f.readChunks(buf, from/ChunkSize)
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
