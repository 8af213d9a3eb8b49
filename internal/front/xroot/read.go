package xroot

import (
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// A vector read has a stock server's limits.
const (
	maxElements = 1024
	maxFrame    = 2 << 20
	maxElement  = maxFrame - xrootx.ElementSize
)

func (r *request) fileOf(e xrootx.Extent) (*file, error) {
	if e.Offset < 0 || e.Length < 0 {
		return nil, xrootx.Errorf(xrootx.ArgInvalid, "a negative offset or length")
	} else if f := r.borrowed[e.Handle]; f != nil {
		return f, nil
	}
	return nil, errNotOpen
}

func (r *request) read() error {
	e := r.Params.Extent()
	f, err := r.fileOf(e)
	if err != nil {
		return err
	}
	n := min(e.Length, f.Size()-e.Offset)
	if n <= 0 {
		return r.reply(nil)
	}
	_, err = f.WriteRange(r.ctx, &framer{r, n}, e.Offset, n)
	return err
}

// A framer sends the left bytes of a read, as they come.
type framer struct {
	*request
	left int64
}

func (f *framer) Write(p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		frame := p[n:min(n+maxFrame, len(p))]
		f.left, n = f.left-int64(len(frame)), n+len(frame)
		err = f.part(frame, f.left == 0)
	}
	return n, err
}

func (r *request) readVector() error {
	if len(r.Data) == 0 || len(r.Data)%xrootx.ElementSize != 0 {
		return xrootx.Errorf(xrootx.ArgInvalid, "a vector read needs whole elements")
	} else if len(r.Data) > maxElements*xrootx.ElementSize {
		return xrootx.Errorf(xrootx.ArgTooLong, "a vector read has at most %d elements", maxElements)
	}
	elements := make([]xrootx.Extent, len(r.Data)/xrootx.ElementSize)
	for i := range elements {
		e := xrootx.ParseElement(r.Data[i*xrootx.ElementSize:])
		switch f, err := r.fileOf(e); {
		case err != nil:
			return err
		case e.Length > maxElement:
			return xrootx.Errorf(xrootx.NoMemory, "an element has at most %d bytes", maxElement)
		case e.Length > 0 && e.Length > f.Size()-e.Offset: // a client cannot place one that is short
			return xrootx.Errorf(xrootx.ArgInvalid, "an element goes past the end of the file")
		}
		elements[i] = e
	}
	for len(elements) > 0 {
		n, size := fit(elements, maxBatch)
		if err := r.readBatch(elements[:n], size, n == len(elements)); err != nil {
			return err
		}
		elements = elements[n:]
	}
	return nil
}

// fit returns how many of elements a reply of at most room bytes holds, and its size.
func fit(elements []xrootx.Extent, room int64) (n int, size int64) {
	for ; n < len(elements) && size+xrootx.ElementSize+elements[n].Length <= room; n++ {
		size += xrootx.ElementSize + elements[n].Length
	}
	return n, size
}

// readBatch reads elements straight into their reply, which has that size, and sends it.
func (r *request) readBatch(elements []xrootx.Extent, size int64, last bool) error {
	if size > smallBatch {
		memory := iox.BufferSize(int(size))
		if err := r.memory.Acquire(r.ctx, memory); err != nil {
			return err
		}
		defer r.memory.Release(memory)
	}
	buffer := iox.TakeBuffer(int(size))
	defer iox.ReturnBuffer(buffer)

	reply, ranges := (*buffer)[:0], map[xrootx.Handle][]fetch.Range{}
	for _, e := range elements {
		reply = e.AppendElement(reply)
		from := len(reply)
		reply = reply[:from+int(e.Length)]
		ranges[e.Handle] = append(ranges[e.Handle], fetch.Range{Off: e.Offset, Data: reply[from:]})
	}
	for h, ranges := range ranges {
		if err := r.borrowed[h].ReadRanges(r.ctx, ranges); err != nil {
			return err
		}
	}
	for len(elements) > 0 { // a frame holds whole elements
		n, size := fit(elements, maxFrame)
		if err := r.part(reply[:size], last && n == len(elements)); err != nil {
			return err
		}
		elements, reply = elements[n:], reply[size:]
	}
	return nil
}
