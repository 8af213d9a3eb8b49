package codec

import (
	"encoding/binary"
	"errors"
	"maps"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// A Writer is a record being built.
type Writer []byte

// Uint appends v.
func (w *Writer) Uint(v uint64) { *w = binary.AppendUvarint(*w, v) }

// Int appends v, which must not be negative.
func (w *Writer) Int(v int64) { w.Uint(uint64(v)) }

// Uint32 appends v in four bytes.
func (w *Writer) Uint32(v uint32) { *w = binary.LittleEndian.AppendUint32(*w, v) }

// Flags appends up to 64 bits.
func (w *Writer) Flags(flags ...bool) {
	var bits uint64
	for i, set := range flags {
		if set {
			bits |= 1 << i
		}
	}
	w.Uint(bits)
}

// String appends s.
func (w *Writer) String(s string) {
	w.Uint(uint64(len(s)))
	*w = append(*w, s...)
}

// Time appends t.
func (w *Writer) Time(t time.Time) {
	*w = binary.AppendVarint(*w, t.Unix())
	w.Uint(uint64(t.Nanosecond()))
}

// ErrMalformed is the error of a [Reader].
var ErrMalformed = errors.New("malformed record")

// A Reader takes a record apart. After a fault it returns zeros, and
// [Reader.Close] reports it.
type Reader struct {
	rest []byte
	bad  bool
}

// NewReader returns a reader of data.
func NewReader(data []byte) Reader { return Reader{rest: data} }

// Require is a fault unless ok.
func (r *Reader) Require(ok bool) {
	if !ok {
		r.bad, r.rest = true, nil
	}
}

// OK reports whether there has been no fault.
func (r *Reader) OK() bool { return !r.bad }

// Close returns an error if there was a fault, or something is left over.
func (r *Reader) Close() error {
	if r.bad || len(r.rest) > 0 {
		return ErrMalformed
	}
	return nil
}

func (r *Reader) take(n int) []byte {
	r.Require(n >= 0 && n <= len(r.rest))
	if r.bad {
		return nil
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

// Uint reads what [Writer.Uint] wrote.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.rest)
	r.Require(n > 0)
	r.take(n)
	return v
}

// Int reads what [Writer.Int] wrote, which may be no more than limit.
func (r *Reader) Int(limit int64) int64 {
	v := r.Uint()
	r.Require(limit >= 0 && v <= uint64(limit))
	if r.bad {
		return 0
	}
	return int64(v)
}

// Count reads the length of a list. Every item takes a byte at least, so a
// false count cannot make the caller allocate out of proportion.
func (r *Reader) Count(limit int64) int { return int(r.Int(min(limit, int64(len(r.rest))))) }

// Uint32 reads what [Writer.Uint32] wrote.
func (r *Reader) Uint32() uint32 {
	if b := r.take(4); b != nil {
		return binary.LittleEndian.Uint32(b)
	}
	return 0
}

// Flags reads what [Writer.Flags] wrote.
func (r *Reader) Flags(flags ...*bool) {
	bits := r.Uint()
	for i, flag := range flags {
		*flag = bits&(1<<i) != 0
	}
}

// String reads what [Writer.String] wrote.
func (r *Reader) String() string { return string(r.take(r.Count(1 << 20))) }

// Time reads what [Writer.Time] wrote.
func (r *Reader) Time() time.Time {
	sec, n := binary.Varint(r.rest)
	r.Require(n > 0)
	r.take(n)
	return time.Unix(sec, r.Int(1e9-1)).UTC()
}

// Rest takes all that is left.
func (r *Reader) Rest() []byte { return r.take(len(r.rest)) }

// Object writes all of o but its key.
func (w *Writer) Object(o remote.Object) {
	w.Int(o.Size)
	w.Time(o.ModTime)
	fields := maps.Collect(o.Header.All())
	w.Flags(o.OpaqueETag, o.Volatile, len(fields) > 0, !o.ChangeTime.IsZero())
	if !o.ChangeTime.IsZero() {
		w.Time(o.ChangeTime)
	}
	for _, s := range []string{o.ETag, o.VersionID, o.ContentType, o.ContentEncoding} {
		w.String(s)
	}
	if len(fields) > 0 {
		w.Int(int64(len(fields)))
	}
	for name, value := range o.Header.All() {
		w.String(name)
		w.String(value)
	}
}

// Object reads what [Writer.Object] wrote.
func (r *Reader) Object(key string) remote.Object {
	o := remote.Object{Key: key, Size: r.Int(1 << 60), ModTime: r.Time()}
	var hasHeader, hasChangeTime bool
	r.Flags(&o.OpaqueETag, &o.Volatile, &hasHeader, &hasChangeTime)
	if hasChangeTime {
		o.ChangeTime = r.Time()
	}
	o.ETag, o.VersionID, o.ContentType, o.ContentEncoding = r.String(), r.String(), r.String(), r.String()
	if hasHeader {
		fields := map[string][]string{}
		for range r.Count(1 << 16) {
			name := r.String()
			fields[name] = []string{r.String()}
		}
		o.Header = remote.NewHeader(fields)
	}
	return o
}
