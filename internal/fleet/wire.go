package fleet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Each request is a POST, over TLS.
const (
	blocksRoute  = "/1/blocks"  // a want; the answer is frames
	pullRoute    = "/1/pull"    // a want, which the receiver is to fetch and keep
	changedRoute = "/1/changed" // news
)

const (
	// maxBody bounds a request, and maxPaths the news in one.
	maxBody, maxPaths = 8 << 20, 1000
	// maxWant is a stripe that ends in one of the largest blocks.
	maxWant = origin.StripeSize + 8<<20
	// maxFrame is the most data in a frame.
	maxFrame = 256 << 10
)

// A want is whole chunks of one version.
type want struct {
	store    storeHash
	version  remote.Object
	off, end int64
	download bool
	// uses is how often the bytes of a pull have been read.
	uses uint8
}

func (w *want) encode() []byte {
	var out codec.Writer
	out.String(string(w.store[:]))
	out.String(w.version.Key)
	out.Object(w.version)
	out.Int(w.off)
	out.Int(w.end)
	out.Flags(w.download)
	out.Int(int64(w.uses))
	return out
}

func decodeWant(data []byte) (w want, err error) {
	r := codec.NewReader(data)
	r.Require(copy(w.store[:], r.String()) == len(w.store))
	w.version = r.Object(r.String())
	w.off, w.end = r.Int(w.version.Size), r.Int(w.version.Size)
	r.Flags(&w.download)
	w.uses = uint8(r.Int(255))
	r.Require(w.off < w.end && w.end-w.off <= maxWant && w.off%tiers.ChunkSize == 0 && (w.end%tiers.ChunkSize == 0 || w.end == w.version.Size))
	r.Require(remote.CheckKey(w.version.Key) == nil && w.version.Versioned())
	return w, r.Close()
}

// news says that objects have been written or deleted, or unless it is settled that they may yet be.
type news struct {
	paths   []string
	settled bool
}

func (n news) encode() []byte {
	var out codec.Writer
	out.Flags(n.settled)
	out.Int(int64(len(n.paths)))
	for _, path := range n.paths {
		out.String(path)
	}
	return out
}

func decodeNews(data []byte) (n news, err error) {
	r := codec.NewReader(data)
	r.Flags(&n.settled)
	for range r.Count(maxPaths) {
		n.paths = append(n.paths, r.String())
	}
	return n, r.Close()
}

// A frame is its kind and a length, in five bytes.
const (
	// frameWait says that the peer is at work. Its length is 0.
	frameWait = iota
	// frameData is followed by a checksum for each chunk, and then by the next so many bytes.
	frameData
	// frameGap ends an answer: the peer lacks the next so many bytes.
	frameGap
)

func appendFrame(b []byte, kind byte, length int64, sums []uint32) []byte {
	b = binary.LittleEndian.AppendUint32(append(b, kind), uint32(length))
	for _, sum := range sums {
		b = binary.LittleEndian.AppendUint32(b, sum)
	}
	return b
}

var errMalformed = errors.New("the peer's answer is malformed")

// readFrame reads the next of an answer that has got to off, and must stop at end. Data is read into buffer, and checked.
func readFrame(in io.Reader, buffer *[maxFrame]byte, off, end int64) (kind byte, length int64, err error) {
	if _, err := io.ReadFull(in, buffer[:5]); err != nil {
		return 0, 0, err
	}
	kind, length = buffer[0], int64(binary.LittleEndian.Uint32(buffer[1:]))
	switch ragged := length%tiers.ChunkSize != 0 && off+length != end; {
	case kind > frameGap || (length == 0) != (kind == frameWait) || length > end-off || ragged || (kind == frameData && length > maxFrame):
		return 0, 0, fmt.Errorf("%w: a frame of kind %d and length %d", errMalformed, kind, length)
	case kind != frameData:
		return kind, length, nil
	}
	sums := make([]uint32, (length+tiers.ChunkSize-1)/tiers.ChunkSize)
	if err := binary.Read(in, binary.LittleEndian, sums); err != nil {
		return 0, 0, err
	} else if _, err := io.ReadFull(in, buffer[:length]); err != nil {
		return 0, 0, err
	}
	return kind, length, tiers.Verify(sums, buffer[:length], off)
}
