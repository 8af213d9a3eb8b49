package tiers

import (
	"context"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
)

// SavedFile is what outlives the process of an [Entry].
type SavedFile struct {
	Origin string
	// Shard is the prefix of the shard that owns it.
	Shard     string
	Object    remote.Object
	BlockSize int64
	Validated time.Time
	// Sound is set if its verdict is.
	Sound, Committed bool
	Healed           []int64

	// These two are the Policy's.
	Cached  time.Time
	History []Activity
}

// Activity is what happened to a file's blocks in one minute.
type Activity struct {
	Minute time.Time
	// Reads counts each block at most about once a second.
	Reads  int64
	Stored int64
}

// SavedBlock is what outlives the process of a block whose checksums are known.
type SavedBlock struct {
	Index int64
	Sums  []uint32
	// File is the id of its local file, or 0 if it is not local.
	File             uint64
	Disk             uint32
	Sparse, InMemory bool

	// These two are the Policy's.
	Uses uint8
	Read time.Time

	// Block is the live block, where there is one. It is not saved.
	Block *Block
}

// A Change names what is to be saved of one entry: the file, and some leaves.
type Change struct {
	Entry *Entry
	// Gone is set if the entry is to be deleted instead.
	Gone   bool
	Leaves []int64
}

// Changed has block i saved again.
func (e *Entry) Changed(i int64) {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	e.changedLocked(i / leafBlocks)
}

// changedLocked lists e for saving, with the given leaves. What is no longer
// current was listed for the last time when it ceased to be.
func (e *Entry) changedLocked(leaves ...int64) {
	if e.state != current {
		return
	}
	set := e.t.mu.changes[e]
	if set == nil && len(leaves) > 0 {
		set = map[int64]struct{}{}
	}
	for _, li := range leaves {
		set[li] = struct{}{}
	}
	e.t.mu.changes[e] = set
}

func (e *Entry) changed() {
	e.t.mu.Lock()
	defer e.t.mu.Unlock()
	e.changedLocked()
}

// leaveLocked takes e, which is current, out of the table's names.
func (e *Entry) leaveLocked(state entryState) {
	e.changedLocked(e.leafIndexes()...)
	e.state = state
	delete(e.t.mu.entries, e.Name())
	e.t.mu.sorted.Delete(e)
	e.owner.Files.Add(-1)
}

func (e *Entry) leafIndexes() (indexes []int64) {
	for li := range e.leaves {
		if e.leaves[li].Load() != nil {
			indexes = append(indexes, int64(li))
		}
	}
	return indexes
}

// Whole returns the change that saves all of e.
func (e *Entry) Whole() Change { return Change{Entry: e, Leaves: e.leafIndexes()} }

// ChangeAll has everything saved again.
func (t *Table) ChangeAll() {
	for _, e := range t.Entries() {
		leaves := e.leafIndexes()
		t.mu.Lock()
		e.changedLocked(leaves...)
		t.mu.Unlock()
	}
}

// TakeChanges returns what has changed since the last call, deletions first.
func (t *Table) TakeChanges() []Change {
	t.mu.Lock()
	taken := t.mu.changes
	if len(taken) == 0 {
		t.mu.Unlock()
		return nil
	}
	t.mu.changes = map[*Entry]map[int64]struct{}{}
	var gone, live []Change
	for e := range taken {
		if e.state == current {
			live = append(live, Change{Entry: e})
		} else {
			gone = append(gone, Change{Entry: e, Gone: true})
		}
	}
	t.mu.Unlock()
	changes := slices.Concat(gone, live)
	for i, c := range changes {
		changes[i].Leaves = slices.Collect(maps.Keys(taken[c.Entry]))
	}
	return changes
}

// Save returns the entry's state, less the Policy's part.
func (e *Entry) Save() SavedFile {
	return SavedFile{
		Origin: e.origin, Shard: e.owner.Shard, Object: e.obj, BlockSize: e.blockSize,
		Validated: e.Validated(), Sound: e.Verdict() == Sound, Committed: e.Committed(), Healed: e.Healed(),
	}
}

// SaveLeaf appends the blocks of a leaf to saved, less the Policy's part.
func (e *Entry) SaveLeaf(saved []SavedBlock, li int64) []SavedBlock {
	for i := li * leafBlocks; i < min((li+1)*leafBlocks, e.NumBlocks()); i++ {
		s := SavedBlock{Index: i, Sums: e.sums(i)}
		if b := e.Block(i); b != nil {
			if w := b.word.Load(); w&(onDisk|doomed) == onDisk {
				s.Block, s.File, s.Sparse, s.InMemory = b, b.file.id, b.file.sparse, w&inMemory != 0
				s.Disk = b.file.disk.id.Load()
			}
		}
		if s.Sums != nil {
			saved = append(saved, s)
		}
	}
	return saved
}

// A Restorer puts one saved file back in the table.
type Restorer struct {
	*Entry
	sound bool
	known int64
	files map[uint64]*localFile
}

// Restore begins to put back a file, which the table must not have.
func (t *Table) Restore(saved SavedFile, owner *meter.Counters) *Restorer {
	e := t.newEntry(saved.Origin, saved.Object, owner)
	e.validated.Store(saved.Validated.UnixNano())
	e.committed.Store(saved.Committed)
	if saved.Healed != nil && saved.BlockSize == e.blockSize {
		e.healed.Store(&saved.Healed)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addLocked(e)
	return &Restorer{Entry: e, sound: saved.Sound}
}

// Add puts back blocks, and sets their Block. It passes them to rank before any
// can be read. It skips those that cannot be part of the file.
func (r *Restorer) Add(saved []SavedBlock, rank func([]SavedBlock)) {
	e := r.Entry
	e.t.mu.Lock()
	for i := range saved {
		s := &saved[i]
		s.Block = nil
		if s.Index >= e.NumBlocks() || int64(len(s.Sums)) != chunks(int64(e.BlockLen(s.Index))) || !e.setSumsLocked(s.Index, s.Sums) {
			continue
		}
		if r.known++; s.File != 0 && e.t.opts.Disks.byID(s.Disk) == nil {
			e.changedLocked(s.Index / leafBlocks) // its disk is gone
		} else if s.File != 0 {
			s.Block = &Block{index: uint32(s.Index)}
			s.Block.word.Store(oneRef | Arrival{}.word())
			e.linkLocked(s.Block, r.fileLocked(s))
		}
	}
	e.t.mu.Unlock()
	rank(saved)
	for _, s := range saved {
		if s.Block != nil {
			s.Block.word.Or(onDisk)
			s.Block.release()
		}
	}
}

func (r *Restorer) fileLocked(s *SavedBlock) *localFile {
	if r.file != nil && r.file.id == s.File {
		return r.file
	}
	f := r.files[s.File]
	if f == nil {
		f = &localFile{disk: r.t.opts.Disks.byID(s.Disk), entry: r.Entry, id: s.File, sparse: s.Sparse, created: true}
		if !f.sparse {
			f.base = s.Index * r.blockSize
		} else if r.file == nil {
			r.file = f
			return f
		}
		if r.files == nil {
			r.files = map[uint64]*localFile{}
		}
		r.files[s.File] = f
	}
	return f
}

// Unmark has the file forgotten with its last block, though it was committed or healed.
func (r *Restorer) Unmark() {
	if r.lasting() {
		r.committed.Store(false)
		r.healed.Store(nil)
		r.changed()
	}
}

// Finish ends the restoring of the file.
func (r *Restorer) Finish() {
	if r.sound && r.known == r.NumBlocks() {
		r.verdict.Store(uint32(Sound))
	}
	r.Close()
}

// SetLoaded says that every saved file is back, so [Options.Load] is no longer called.
func (t *Table) SetLoaded() { t.loaded.Store(true) }

// SetReady says that the books agree with the disk. Until then nothing is
// stored, since there is no telling how much room there is. Without ok, nothing
// ever is.
func (t *Table) SetReady(ok bool) {
	t.unready = !ok
	close(t.ready)
}

// Ready reports whether [Table.SetReady] has been called.
func (t *Table) Ready() bool {
	select {
	case <-t.ready:
		return true
	default:
		return false
	}
}

// AwaitReady waits for [Table.SetReady].
func (t *Table) AwaitReady(ctx context.Context) error {
	select {
	case <-t.ready:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if t.unready {
		return fs.ErrClosed
	}
	return nil
}
