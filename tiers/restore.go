package tiers

import (
	"context"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/internal/meter"
)

// Restore puts back a file that the table does not have, from all of its records
// in the order of their parts. It comes before [Table.Start], and reports
// whether the file's blocks are of any use. What is not is listed for deletion.
//
// owner is given the file's shard and source. It returns whom to charge, or ok
// false if the origin's name now stands for another store. Unless the origin is
// in use, the file is forgotten with its last block, whatever its marks.
func (t *Table) Restore(records []Record, owner func(shard Name, source uint32) (charge Account, inUse, ok bool)) (whole bool) {
	name := records[0].Name
	saved, err := decodeFile(name.Key, records[0].Data)
	var charge Account
	var inUse, ok bool
	if err == nil && records[0].Part == 0 {
		charge, inUse, ok = owner(Name{name.Origin, saved.shard}, saved.source)
	}
	if !ok {
		t.disown(records...)
		return len(records) == 1 && records[0].Part == 0
	}
	e := t.newEntry(name.Origin, saved.obj, meter.Of(charge))
	defer e.Close()
	marks := Marks{Validated: saved.marks.Validated, Committed: saved.marks.Committed && inUse}
	if inUse && saved.blockSize == e.blockSize {
		marks.Healed = saved.marks.Healed
	}
	e.setMarks(marks)
	t.mu.Lock()
	if t.addLocked(e); !inUse && (saved.marks.Committed || saved.marks.Healed != nil) {
		e.changedLocked()
	}
	t.mu.Unlock()

	r, whole := restorer{Entry: e, policy: saved.policy}, true
	for _, record := range records[1:] {
		if blocks, err := r.decode(record.Data); err == nil && saved.blockSize == e.blockSize {
			r.add(blocks)
		} else {
			t.disown(record)
			whole = false
		}
	}
	if saved.marks.Sound && r.known == e.numBlocks() {
		e.flags.Or(sound)
	}
	return whole
}

func (t *Table) disown(records ...Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range records {
		t.mu.useless = append(t.mu.useless, Record{Name: r.Name, Part: r.Part})
	}
}

type restorer struct {
	*Entry
	leafDecoder
	policy []byte
	known  int64
	files  map[uint64]*localFile
}

// add skips the blocks that cannot be part of the file. The policy has each before it can be read.
func (r *restorer) add(saved []savedBlock) {
	e := r.Entry
	var blocks [maxSavedBlocks]*Block
	e.t.mu.Lock()
	for i, s := range saved {
		if s.index >= e.numBlocks() || int64(len(s.sums)) != chunks(int64(e.BlockLen(s.index))) || !e.setSumsLocked(s.index, s.sums) {
			continue
		}
		if r.known++; s.file != 0 && e.t.disks.ByID(s.disk) == nil {
			e.changedLocked(s.index / leafBlocks) // its disk is gone
		} else if s.file != 0 {
			blocks[i] = &Block{index: uint32(s.index)}
			blocks[i].word.Store(oneRef | Arrival{}.word())
			e.linkLocked(blocks[i], r.fileLocked(s))
		}
	}
	e.t.mu.Unlock()
	for i, s := range saved {
		if b := blocks[i]; b != nil {
			e.t.policy.Restore(b, r.policy, s.uses, s.read, s.inMemory)
			b.word.Or(onDisk)
			b.release()
		}
	}
}

func (r *restorer) fileLocked(s savedBlock) *localFile {
	if r.file != nil && r.file.ID() == s.file {
		return r.file
	}
	f := r.files[s.file]
	if f == nil {
		f = &localFile{File: r.t.disks.ByID(s.disk).OldFile(s.file, s.sparse, s.index*r.blockSize), entry: r.Entry}
		if s.sparse && r.file == nil {
			r.file = f
			return f
		}
		if r.files == nil {
			r.files = map[uint64]*localFile{}
		}
		r.files[s.file] = f
	}
	return f
}

// Start says that every saved file is back, and compares the table with the
// disks. Until it returns nothing is stored, since there is no telling how much
// room there is; if it fails, nothing ever is. With repair set it makes the two
// agree, and begins the table's upkeep. Without, it changes nothing on disk.
func (t *Table) Start(ctx context.Context, repair bool) (found Findings, err error) {
	defer close(t.ready)
	if err = context.Cause(ctx); err == nil {
		t.loaded.Store(true)
		found, err = t.reconcile(ctx, repair)
	}
	if t.unready = err != nil; err == nil && repair {
		t.policy.Restored()
		t.upkeep.Go(t.sweep)
	}
	return found, err
}

// AwaitReady waits for [Table.Start]. If that has returned, ctx is not looked at.
func (t *Table) AwaitReady(ctx context.Context) error {
	select {
	case <-t.ready:
	default:
		select {
		case <-t.ready:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	if t.unready {
		return fs.ErrClosed
	}
	return nil
}

func (t *Table) sweep() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-t.closing:
			return
		case <-ticker.C:
		}
		for _, d := range t.disks {
			d.Sweep(func() { t.revive(d) })
		}
		t.mergePages()
	}
}
