package testkit

import "encoding/binary"

// ParquetFooter returns one that says no more than where its chunks lie: side by side from offset 4, each of that size.
func ParquetFooter(groups, columns, size int) []byte {
	list := func(b []byte, field byte, n int) []byte {
		return binary.AppendUvarint(append(b, field<<4|9, 0xfc), uint64(n))
	}
	b := list(nil, 4, groups)
	for g := range groups {
		b = list(b, 1, columns)
		for c := range columns {
			b = binary.AppendVarint(append(b, 0x3c, 0x76), int64(size))
			b = binary.AppendVarint(append(b, 0x26), int64(4+(g*columns+c)*size))
			b = append(b, 0, 0)
		}
		b = append(b, 0)
	}
	return append(b, 0)
}
