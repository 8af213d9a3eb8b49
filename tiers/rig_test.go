package tiers_test

import (
	"bytes"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const block, page = 2 * tiers.ChunkSize, 4096

var data = kit.Data(1, 40*block+100)

// fifo is the least that a policy can be.
type fifo struct {
	mu     sync.Mutex
	queues [2][]tiers.Block
}

func (p *fifo) Enter(b tiers.Block, tier tiers.Tier, _ tiers.Arrival) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queues[tier] = append(p.queues[tier], b)
}

func (p *fifo) Leave(b tiers.Block, tier tiers.Tier, _ tiers.Cause) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.queues[tier] = slices.DeleteFunc(p.queues[tier], func(other tiers.Block) bool { return other == b })
}

func (p *fifo) Victim(tier tiers.Tier, _ bool) (tiers.Block, tiers.Cause) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.queues[tier] {
		if b.Claim(tier) {
			return b, tiers.CauseRoom
		}
	}
	return tiers.Block{}, tiers.CauseRoom
}

func (p *fifo) SaveFile(*tiers.Entry) []byte             { return nil }
func (p *fifo) SaveBlock(tiers.Block) (uint8, time.Time) { return 0, time.Time{} }
func (p *fifo) Restore(b tiers.Block, _ []byte, _ uint8, _ time.Time, _ bool) {
	p.Enter(b, tiers.Tier2, tiers.Arrival{})
}
func (p *fifo) Admit(c tiers.Candidate) bool { return !c.Scan && !c.Far && c.Occasion != tiers.Warmed }

// A rig is a table with room for 4 blocks in memory and 20 on disk, and a map for its index.
type rig struct {
	*testing.T
	*tiers.Table
	opts  tiers.Options
	drain func(func(tiers.Block, bool) (bool, bool))

	mu       sync.Mutex
	saved    map[tiers.Name]map[uint32][]byte
	loads    int
	indexErr error
}

func newRig(t *testing.T, opts tiers.Options) *rig {
	opts.Dirs, opts.BlockSize, opts.Logger = []string{t.TempDir()}, block, kit.Quiet
	r := &rig{T: t, opts: opts, saved: map[tiers.Name]map[uint32][]byte{}}
	r.opts.Internal.MaxChecksums = 1 // so that leaves sleep whenever they can
	r.opts.Saved = func(name tiers.Name, part uint32) ([]byte, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.loads++
		return r.saved[name][part], r.indexErr
	}
	r.open()
	t.Cleanup(func() {
		r.save()
		kit.Check(t, r.Check(r.files))
		kit.Check(t, r.Close())
	})
	return r
}

func (r *rig) open() tiers.Findings {
	r.reopen()
	r.restore(slices.Collect(maps.Keys(r.saved))...)
	found, err := r.Start(r.Context())
	kit.Check(r, err)
	return found
}

// reopen leaves the table empty, and not started.
func (r *rig) reopen() {
	var err error
	r.Table, err = tiers.Open(r.opts)
	kit.Check(r, err)
	r.drain = r.SetPolicy(new(fifo))
	r.SetCapacity(tiers.Tier1, 4*block)
	r.SetCapacity(tiers.Tier2, 21*block-1)
}

func (r *rig) restore(names ...tiers.Name) {
	for records := range r.files {
		if slices.Contains(names, records[0].Name) {
			r.Restore(records, func(tiers.Name, uint32) (tiers.Account, bool, bool) { return tiers.Account{}, true, true })
		}
	}
}

func (r *rig) save() {
	for records := range r.Changes(false, func(string) uint32 { return 1 }) {
		r.mu.Lock()
		for _, record := range records {
			if r.saved[record.Name] == nil {
				r.saved[record.Name] = map[uint32][]byte{}
			}
			r.saved[record.Name][record.Part] = bytes.Clone(record.Data)
			if record.Data == nil {
				delete(r.saved[record.Name], record.Part)
			}
		}
		r.mu.Unlock()
	}
	r.Saved()
}

// idle lets every leaf fall asleep that can.
func (r *rig) idle() {
	for range 3 {
		r.drain(func(tiers.Block, bool) (bool, bool) { return false, false })
		r.save()
	}
}

func (r *rig) files(yield func([]tiers.Record) bool) {
	for name, parts := range r.saved {
		var records []tiers.Record
		for _, part := range slices.Sorted(maps.Keys(parts)) {
			records = append(records, tiers.Record{Name: name, Part: part, Data: parts[part]})
		}
		if records != nil && !yield(records) {
			return
		}
	}
}

// install returns a handle on a version of the file key, which has data.
func (r *rig) install(key, version string) *tiers.Entry {
	return r.Install("o", remote.Object{Key: key, Size: int64(len(data)), ETag: version}, tiers.Account{})
}

func blockOf(e *tiers.Entry, i int64) []byte { return data[i*block:][:e.BlockLen(i)] }

func store(e *tiers.Entry, i int64, how tiers.Arrival) error {
	if _, err := e.Record(i, blockOf(e, i)); err != nil {
		return err
	}
	return e.Store(i, blockOf(e, i), how)
}

// fill stores blocks [from, to) in tier2 alone.
func (r *rig) fill(e *tiers.Entry, from, to int64) {
	for i := from; i < to; i++ {
		kit.Check(r, store(e, i, tiers.Arrival{Warm: true}))
	}
}

// read reports whether up to n bytes from off are cached. They must be right if they are.
func (r *rig) read(e *tiers.Entry, off int64, n int) bool {
	p := make([]byte, n)
	n, _ = e.ReadMemory(p, off, tiers.Query)
	if n == 0 {
		n, _ = e.ReadDisk(p, off, tiers.Query)
	}
	if !bytes.Equal(p[:n], data[off:][:n]) {
		r.Errorf("%d bytes from %d are wrong", n, off)
	}
	return n > 0
}

func (r *rig) localFiles() []string {
	paths, err := filepath.Glob(filepath.Join(r.opts.Dirs[0], "blocks", "*.blk"))
	kit.Check(r, err)
	return paths
}

func (r *rig) diskUse() int64 { return kit.DiskUse(filepath.Join(r.opts.Dirs[0], "blocks")) }
