package iox

import (
	"math/bits"
	"sync"
)

// buffers are pooled by the power of two of their capacity, so that a small request never holds a large one.
var buffers [bits.UintSize]sync.Pool

func classOf(n int) int { return bits.Len(uint(max(n, 1) - 1)) }

// BufferSize returns how much memory a buffer of n bytes takes.
func BufferSize(n int) int64 { return 1 << classOf(n) }

// TakeBuffer returns a buffer of n bytes, which hold whatever their last user left.
func TakeBuffer(n int) *[]byte {
	buf, _ := buffers[classOf(n)].Get().(*[]byte)
	if buf == nil {
		buf = new(make([]byte, BufferSize(n)))
	}
	*buf = (*buf)[:n]
	return buf
}

// ReturnBuffer ends the use of a buffer from [TakeBuffer].
func ReturnBuffer(buf *[]byte) { buffers[classOf(cap(*buf))].Put(buf) }
