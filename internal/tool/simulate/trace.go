package simulate

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/csv"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/internal/tool/unpack"
)

// A Trace is a series of requests for blocks, which are numbered from 0.
type Trace struct {
	Requests []int32
	// IDs holds the id that each block had in the file, or a hash of it.
	IDs []uint64
	// Columns has the headings of those that name a block, if the file has a header.
	Columns []string
}

// A builder numbers the blocks of a trace.
type builder struct {
	Trace
	blocks map[uint64]int32
	// format is nil until the first line.
	format *format
	// width is how many headings the header has.
	width int
	// mayCountRows is set if the ids are from a column "id" that has others beside it.
	mayCountRows bool
}

func (b *builder) add(id uint64) error {
	if len(b.Requests) == math.MaxInt32-1 {
		return errors.New("the trace is too long")
	}
	block, seen := b.blocks[id]
	if !seen {
		block = int32(len(b.IDs))
		b.blocks[id], b.IDs = block, append(b.IDs, id)
	}
	b.Requests = append(b.Requests, block)
	return nil
}

// Read parses a trace, which may be packed: one of [formats], a table whose header names a column of ids,
// or libCacheSim's oracleGeneral. Sizes are ignored, so each id stands for one block.
func Read(r io.Reader) (*Trace, error) {
	r, err := unpack.NewReader(r)
	if err != nil {
		return nil, err
	}
	b, in := &builder{blocks: map[uint64]int32{}}, bufio.NewReader(r)
	head, _ := in.Peek(recordSize)
	if text, _ := io.ReadAll(input.NewTextReader(bytes.NewReader(head))); bytes.IndexByte(text, 0) >= 0 {
		err = b.readRecords(in)
	} else {
		err = input.EachLine(in, b.readLine)
	}
	if err == nil && len(b.Requests) == 0 {
		err = errors.New("the trace has no requests")
	} else if err == nil && b.mayCountRows && b.countsRows() {
		err = fmt.Errorf(`the column %q only numbers the rows: call the one that names a block "key"`, b.Columns[0])
	}
	return &b.Trace, err
}

func (b *builder) countsRows() bool {
	return len(b.Requests) > 1 && len(b.IDs) == len(b.Requests) && slices.IsSorted(b.IDs) && b.IDs[len(b.IDs)-1]-b.IDs[0] == uint64(len(b.IDs)-1)
}

// A record of oracleGeneral has a time, an id, a size, and the number of the id's next request or -1, in 4, 8, 4 and 8 bytes.
const recordSize = 24

func (b *builder) readRecords(r io.Reader) error {
	for record := make([]byte, recordSize); ; {
		_, err := io.ReadFull(r, record)
		switch next := int64(binary.LittleEndian.Uint64(record[16:])); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case next < -1 || (next > 1<<48 && next != math.MaxInt64):
			err = errors.New("its next request is impossible")
		default:
			err = b.add(binary.LittleEndian.Uint64(record[4:]))
		}
		if err != nil {
			return fmt.Errorf("it is not text, nor a whole oracleGeneral trace: record %d: %w", len(b.Requests)+1, err)
		}
	}
}

// A format is that of a text trace.
type format struct {
	name string
	// shape matches each line, with its fields joined by single commas.
	shape *regexp.Regexp
	// id has the fields that together name a block, and count is the one that says how many follow from it on, or 0.
	id    []int
	count int
}

// formats are those that have no header.
var formats = []format{
	{"a block id", regexp.MustCompile(`^\d+$`), []int{0}, 0},
	{"ARC's first block, count, 0 and serial number", regexp.MustCompile(`^\d+,\d{1,6},0,\d+$`), []int{0}, 1},
	{"SPC's unit, block, size, R or W, and time", regexp.MustCompile(`^\d+,\d+,\d+,[RWrw],[\d.]+`), []int{0, 1}, 0},
	{"MSR Cambridge's time, host, disk, Read or Write, offset, size and latency", regexp.MustCompile(`^\d+,\w+,\d+,(Read|Write),\d+,\d+,\d+$`), []int{1, 2, 4}, 0},
	{"Twitter's time, key, two sizes, client, operation and TTL", regexp.MustCompile(`^\d+,[^,]+,\d+,\d+,\d+,[a-z]+,\d+$`), []int{1}, 0},
}

// idNames are the headings of columns that name a block or its file, and placeNames of those that say where that lies.
var (
	idNames = []string{
		"objid", "objectid", "object", "objectname", "key", "path", "url", "uri", "file", "filename", "fileid",
		"blockid", "block", "blocknumber", "lbn", "lba", "sector", "offset",
	}
	placeNames = []string{"bucket", "volume", "volumeid", "disk", "disknumber", "device", "deviceid", "lun", "asu"}
)

func (b *builder) readLine(line string) error {
	if line == "*" { // a checkpoint, in the LIRS traces
		return nil
	}
	fields := splitFields(line)
	joined := strings.Join(fields, ",")
	if len(b.Requests) == 0 && b.Columns != nil && len(fields) != b.width && errors.Is(b.readHeader(line, fields), input.ErrHeader) {
		return input.ErrHeader // the one before was a title that has a heading's word in it
	}
	if b.format == nil {
		i := slices.IndexFunc(formats, func(f format) bool { return f.shape.MatchString(joined) })
		if i < 0 {
			return b.readHeader(line, fields)
		}
		b.format = &formats[i]
	}
	f := b.format
	if (f.shape != nil && !f.shape.MatchString(joined)) || len(fields) <= slices.Max(f.id) {
		return fmt.Errorf("%.40q is not %s, as the lines before it are", line, f.name)
	}
	for _, at := range f.id {
		if noValue.MatchString(fields[at]) || input.IsErrorCell(fields[at]) {
			return fmt.Errorf("%.40q has no value in column %d", line, at+1)
		} else if rounded.MatchString(fields[at]) {
			return fmt.Errorf("%.40q has lost digits: in the spreadsheet, show the column as whole numbers", fields[at])
		}
	}
	id, count := idOf(fields, f.id), uint64(1)
	if f.count > 0 {
		count, _ = strconv.ParseUint(fields[f.count], 10, 32)
	}
	for i := range count {
		if err := b.add(id + i); err != nil {
			return err
		}
	}
	return nil
}

var (
	// noValue matches what exports write for a missing value. All such rows would pass for requests of one hot block.
	noValue = regexp.MustCompile(`^(?i:|-|n/?a|nan|null|none|\\N)$`)
	rounded = regexp.MustCompile(`^\d[.,]\d+E\+\d+$`)
)

// readHeader takes all the columns that together name a block. One called "id" counts only where there is no other.
func (b *builder) readHeader(line string, headings []string) error {
	columns := func(names ...string) (found []int) {
		for i, heading := range headings {
			if slices.Contains(names, input.ColumnName(heading)) {
				found = append(found, i)
			}
		}
		return found
	}
	id, mayCountRows := columns(idNames...), false
	if id == nil {
		id, mayCountRows = columns("id"), len(headings) > 1
	}
	if id == nil {
		return fmt.Errorf("%.40q is not a block id, nor of a known format: give one whole number a line, or a header that calls a column \"id\"", line)
	}
	id = append(id, columns(placeNames...)...)
	b.Columns, b.width, b.mayCountRows = nil, len(headings), mayCountRows
	for _, at := range id {
		b.Columns = append(b.Columns, headings[at])
	}
	b.format = &format{name: fmt.Sprintf("a row with %q in column %d", headings[slices.Max(id)], slices.Max(id)+1), id: id}
	return input.ErrHeader
}

func splitFields(line string) []string {
	fields := strings.Fields(line)
	if at := strings.IndexAny(line, ",;\t"); at >= 0 {
		r := csv.NewReader(strings.NewReader(strings.TrimRight(line, ",;\t")))
		r.Comma, r.LazyQuotes = rune(line[at]), true
		fields, _ = r.Read()
	}
	for i, field := range fields {
		fields[i] = strings.Trim(field, `" `)
	}
	return fields
}

func idOf(fields []string, which []int) uint64 {
	if n, err := strconv.ParseUint(fields[which[0]], 10, 64); err == nil && len(which) == 1 {
		return n
	}
	hash := fnv.New64a()
	for _, at := range which {
		_, _ = io.WriteString(hash, fields[at]+",")
	}
	return hash.Sum64()
}
