package tiers

import (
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
	marks := Marks{Validated: saved.marks.Validated, Committed: saved.marks.Committed && inUse, Outdated: saved.marks.Outdated, NoHeaders: saved.marks.NoHeaders}
	if inUse && saved.blockSize == e.blockSize() {
		marks.Healed = saved.marks.Healed
	}
	t.mu.Lock()
	s, hash := t.names.lock(name)
	e.addLocked(s, hash)
	s.Unlock()
	e.setMarksLocked(marks)
	if !inUse && (saved.marks.Committed || saved.marks.Healed != nil) {
		e.changedLocked()
	}
	t.mu.Unlock()

	r, whole := restorer{Entry: e, policy: saved.policy, files: map[uint64]*restoredFile{}}, true
	for _, record := range records[1:] {
		blocks, err := r.decode(record.Data)
		if li := int64(record.Part) - 1; err == nil && saved.blockSize == e.blockSize() && li < e.stubs.len() {
			r.add(li, blocks)
		} else {
			t.disown(record)
			whole = false
		}
	}
	if saved.marks.Sound && r.known == e.numBlocks() {
		e.flags.Or(sound)
	}
	for _, f := range r.files {
		e.reconcile(f)
	}
	r.finish()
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
	files  map[uint64]*restoredFile
	// held has a reference on one block of each file, so that evictions do not delete it before its last block is back.
	held []cell
}

type restoredFile struct {
	*localFile
	count int32
	bytes int64
}

// add restores leaf li, and skips the blocks that cannot be part of it. The policy has each before it can be read.
func (r *restorer) add(li int64, saved []savedBlock) {
	e, t := r.Entry, r.t
	var cells [maxSavedBlocks]cell
	var local int64
	for _, s := range saved {
		if s.file != 0 {
			local++
		}
	}
	t.mu.Lock()
	sums := e.ensureSumsLocked(li)
	for n, s := range saved {
		if s.index/leafBlocks != li || !sums.set(e, s.index, s.sums) {
			continue
		}
		r.known++
		if s.file == 0 {
			continue
		}
		var slot uint32
		if t.disks.ByID(s.disk) != nil {
			slot = e.numberLocked(s.index, local*leafBlocks >= denseFrom*e.leafLen(li))
		}
		if slot == 0 {
			e.changedLocked(li)
			continue
		}
		cells[n] = r.linkLocked(s, slot)
	}
	t.mu.Unlock()
	for n, s := range saved {
		if c := cells[n]; c.leaf != nil {
			t.policy.Restore(c.block(), r.policy, s.uses, s.read, s.inMemory)
			c.word().Or(onDisk)
			c.release()
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.trimLastLocked(e.leafOf(li * leafBlocks))
}

func (r *restorer) linkLocked(s savedBlock, slot uint32) cell {
	f := r.files[s.file]
	if f == nil {
		f = &restoredFile{localFile: &localFile{File: r.t.disks.ByID(s.disk).OldFile(s.file, s.sparse)}}
		r.files[s.file] = f
	}
	growth, sums := f.growth(), r.sumsRoomLocked(r.leafOf(s.index), f.localFile)
	c := r.Entry.linkLocked(s.index, slot, oneRef|Arrival{}.word(), f.localFile)
	if f.bytes == 0 {
		c.word().Add(oneRef)
		r.held = append(r.held, c)
	}
	f.count, f.bytes = f.count+1, f.bytes+f.Disk().Charge(c.size())+sums
	r.t.start.restored.Add(f.Disk().Charge(c.size()) + growth + sums)
	return c
}

func (r *restorer) finish() {
	for _, c := range r.held {
		c.release()
	}
	r.t.mu.Lock()
	defer r.t.mu.Unlock()
	for _, c := range r.held {
		if r.leafOf(c.index()) == c.leaf {
			c.listLocked()
			r.t.trimLastLocked(c.leaf)
		}
	}
	r.dozeLocked()
}
