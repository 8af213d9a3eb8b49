package simulate

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/input"
)

// A Trace is a series of requests for blocks, which are numbered from 0.
type Trace struct {
	Requests []int32
	// IDs holds the id that each block had in the file.
	IDs []uint64
}

// Read parses a trace of one decimal block id a line, plain or gzipped. It
// skips blank lines and those that start with #.
func Read(r io.Reader) (*Trace, error) {
	buffered := bufio.NewReader(r)
	r = buffered
	if magic, _ := buffered.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		var err error
		if r, err = gzip.NewReader(r); err != nil {
			return nil, err
		}
	}
	t, blocks := new(Trace), map[uint64]int32{}
	lines := bufio.NewScanner(input.NewTextReader(r))
	for n := 1; lines.Scan(); n++ {
		line := strings.Trim(strings.TrimSpace(lines.Text()), `"`)
		if line == "" || line[0] == '#' {
			continue
		}
		id, err := strconv.ParseUint(line, 10, 64)
		if err != nil {
			return nil, fmt.Errorf("line %d: %.40q is not a block id: a line holds one whole number", n, line)
		}
		if len(t.Requests) == math.MaxInt32-1 {
			return nil, fmt.Errorf("line %d: the trace is too long", n)
		}
		block, seen := blocks[id]
		if !seen {
			block = int32(len(t.IDs))
			blocks[id], t.IDs = block, append(t.IDs, id)
		}
		t.Requests = append(t.Requests, block)
	}
	if lines.Err() == nil && len(t.Requests) == 0 {
		return nil, errors.New("the trace has no requests")
	}
	return t, lines.Err()
}
