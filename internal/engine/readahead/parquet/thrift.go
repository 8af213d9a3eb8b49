package parquet

import (
	"encoding/binary"
	"iter"
)

// The types of Thrift's compact protocol.
const (
	typeTrue = iota + 1
	typeFalse
	typeByte
	typeI16
	typeI32
	typeI64
	typeDouble
	typeBinary
	typeList
	typeSet
	typeMap
	typeStruct
	typeUUID
)

const maxDepth = 32

// A decoder reads the compact protocol. Every value takes at least a byte, so its work is
// bounded by its input. After a fault it is empty, and bad is set.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) fail() { d.rest, d.bad = nil, true }

func (d *decoder) take(n uint64) (taken []byte) {
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	taken, d.rest = d.rest[:n], d.rest[n:]
	return taken
}

func (d *decoder) byte() byte {
	if b := d.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (d *decoder) unsigned() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) signed() int64 {
	v := d.unsigned()
	return int64(v>>1) ^ -int64(v&1)
}

type field struct {
	id   int64
	kind byte
}

// fields yields those of a struct. The caller reads or skips each value.
func (d *decoder) fields() iter.Seq[field] {
	return func(yield func(field) bool) {
		var f field
		for head := d.byte(); head != 0; head = d.byte() {
			f.id, f.kind = f.id+int64(head>>4), head&15
			if head>>4 == 0 {
				f.id = d.signed()
			}
			if !yield(f) {
				return
			}
		}
	}
}

// elements yields the type of each in a list.
func (d *decoder) elements() iter.Seq[byte] {
	return func(yield func(byte) bool) {
		head := d.byte()
		n := uint64(head >> 4)
		if n == 15 {
			n = d.unsigned()
		}
		for ; n > 0 && !d.bad && yield(head&15); n-- {
		}
	}
}

// skipField passes over a field's value. That of a bool is in its type.
func (d *decoder) skipField(f field, depth int) {
	if f.kind != typeTrue && f.kind != typeFalse {
		d.skip(f.kind, depth)
	}
}

func (d *decoder) skip(kind byte, depth int) {
	if depth > maxDepth {
		kind = 0
	}
	switch kind {
	case typeTrue, typeFalse, typeByte:
		d.take(1)
	case typeI16, typeI32, typeI64:
		d.unsigned()
	case typeDouble:
		d.take(8)
	case typeUUID:
		d.take(16)
	case typeBinary:
		d.take(d.unsigned())
	case typeList, typeSet:
		for kind := range d.elements() {
			d.skip(kind, depth+1)
		}
	case typeMap:
		if n := d.unsigned(); n > 0 {
			for kinds := d.byte(); n > 0 && !d.bad; n-- {
				d.skip(kinds>>4, depth+1)
				d.skip(kinds&15, depth+1)
			}
		}
	case typeStruct:
		for f := range d.fields() {
			d.skipField(f, depth+1)
		}
	default:
		d.fail()
	}
}
