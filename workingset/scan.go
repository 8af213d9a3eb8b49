package workingset

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/tiercache/tiercache/tiers"
)

// scan calls each for the records from lower up to upper, until it returns an error.
func (d *database) scan(lower, upper []byte, each func(key, value []byte) error) error {
	return d.call(func() (err error) {
		it, err := d.db.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
		if err != nil {
			return err
		}
		for it.First(); it.Valid() && err == nil; it.Next() {
			err = each(it.Key(), it.Value())
		}
		return errors.Join(err, it.Close())
	})
}

// Summary is all that the index holds beside files and listings.
type Summary struct {
	// Crashed is set if the last cache to use the index did not stop cleanly.
	Crashed bool
	// Room is the last [Batch.Room], or 0.
	Room    int64
	Pins    []tiers.Name
	Uploads []Upload
	// Committed names the shards of which this node knows a commit, and Written those whose newest it made.
	Committed, Written []tiers.Name
}

func (d *database) readSummary() (Summary, error) {
	var s Summary
	each := func(key, value []byte) error {
		name, rest, _ := splitKey(key)
		switch key[0] {
		case kindRunning:
			s.Crashed = true
		case kindRoom:
			if len(value) == 8 {
				s.Room = int64(binary.BigEndian.Uint64(value))
			}
		case kindPin:
			s.Pins = append(s.Pins, name)
		case kindUpload:
			s.Uploads = append(s.Uploads, Upload{Name: name, Token: string(rest), ID: string(value)})
		case kindCommit:
			s.Committed = append(s.Committed, name)
			if decodeHead(name, value).Own {
				s.Written = append(s.Written, name)
			}
		}
		return nil
	}
	if err := errors.Join(d.scan([]byte{kindCommit}, []byte{kindFile}, each), d.scan([]byte{kindPin}, nil, each)); err != nil {
		return Summary{}, err
	}
	return s, nil
}

// Files calls each with the records of one file at a time, in the order of
// [tiers.Name.Compare], until it returns false. They are valid only during the
// call. Unless only is the zero Name, it visits that file alone.
func (x *Index) Files(only tiers.Name, each func([]tiers.Record) bool) error {
	lower, upper := []byte{kindFile}, []byte{kindFile + 1}
	if only != (tiers.Name{}) {
		lower, upper = keyOf(kindFile, only), append(keyOf(kindFile, only), 1)
	}
	g := gatherer{each: each}
	err := x.db.Load().scan(lower, upper, g.add)
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil {
		g.flushLocked()
	}
	g.stopped = true
	if errors.Is(err, errStopped) {
		return nil
	}
	return err
}

// Record returns the data of one record of a file, or nil if there is none.
func (x *Index) Record(name tiers.Name, part uint32) ([]byte, error) {
	d, found := x.db.Load(), make(chan []byte, 1) // the call may outlast a broken index
	err := d.call(func() error {
		value, closer, err := d.db.Get(recordKey(tiers.Record{Name: name, Part: part}))
		if err != nil {
			return err
		}
		found <- bytes.Clone(value)
		return closer.Close()
	})
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return <-found, nil
}

var errStopped = errors.New("the scan has been stopped")

// A gatherer collects the records of one file.
type gatherer struct {
	each func([]tiers.Record) bool

	mu      sync.Mutex // a scan may go on after the index has broken, and its caller has left
	stopped bool
	prefix  []byte // the file's key, and a NUL
	name    tiers.Name
	records []tiers.Record
	data    []byte
}

func (g *gatherer) add(key, value []byte) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.prefix == nil || !bytes.HasPrefix(key, g.prefix) {
		g.flushLocked()
		g.name, _, _ = splitKey(key)
		g.prefix = append(keyOf(kindFile, g.name), 0)
	}
	if g.stopped {
		return errStopped
	}
	r := tiers.Record{Name: g.name}
	switch len(key) - len(g.prefix) {
	case -1:
	case 4:
		r.Part = binary.BigEndian.Uint32(key[len(g.prefix):]) + 1
	default:
		return nil
	}
	g.data = append(g.data, value...)
	r.Data = g.data[len(g.data)-len(value):]
	g.records = append(g.records, r)
	return nil
}

func (g *gatherer) flushLocked() {
	if len(g.records) > 0 && !g.stopped {
		g.stopped = !g.each(g.records)
	}
	g.records, g.data = g.records[:0], g.data[:0]
}
