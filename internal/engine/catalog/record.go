package catalog

import (
	"container/list"
	"hash/crc32"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

const (
	// maxChanges is how many entries may differ from a record's listing before that is packed anew.
	maxChanges = 1024
	// The memory of a record beside its listing, and of one change.
	recordCost, changeCost = 512, 320
)

// A record is the last listing of a directory, and all that has been learnt of it since.
type record struct {
	dir    tiers.Name
	source uint32
	// The versions in it are as old as began. list_ttl runs from ended, or a large listing would never be within it.
	began versions.Stamp
	ended time.Time
	// needsListing is set if it is known to need listing again.
	needsListing bool
	// distrusted is set if it is to vouch for no file.
	distrusted bool

	base    *Listing
	sum     uint32 // of base's data, as last saved
	changes map[string]Entry
	count   int // of the entries, changes included

	age  *list.Element // nil if it is outsized
	cost int64
	// misses counts the look-ups that it was too old to answer.
	misses   int
	sequence sequence
}

func (r *record) find(name string) Entry {
	if e, changed := r.changes[name]; changed {
		return e
	}
	return r.base.Find(name)
}

// apply edits one entry, and returns it as it was and as it is.
func (r *record) apply(name string, edit func(*Entry)) (was, now Entry) {
	was = r.find(name)
	now = was
	edit(&now)
	if now == was {
		return was, now
	}
	if r.changes == nil {
		r.changes = map[string]Entry{}
	}
	r.changes[name], r.needsListing = now, r.needsListing || now.unsure
	if was.exists() {
		r.count--
	}
	if now.exists() {
		r.count++
	}
	return was, now
}

// occupied reports whether r has an entry that is sure to be there.
func (r *record) occupied() bool {
	for _, e := range r.changes {
		if e.exists() && !e.unsure {
			return true
		}
	}
	for _, at := range r.base.offsets {
		if _, changed := r.changes[string(r.base.name(at))]; !changed && !r.base.decode(at).unsure {
			return true
		}
	}
	return false
}

func (r *record) fold() { r.base, r.changes = r.base.with(r.changes), nil }

// recordLocked returns dir's, or nil.
func (c *Catalog) recordLocked(dir tiers.Name) *record {
	if c.mu.records.Len() == 0 {
		return nil
	}
	r, _ := c.mu.records.Get(prefixOf(dir))
	return r
}

// useLocked is recordLocked for a caller whose interest should keep the record.
func (c *Catalog) useLocked(dir tiers.Name) *record {
	r := c.recordLocked(dir)
	if r != nil && r.age != nil {
		c.mu.ages.MoveToBack(r.age)
	}
	return r
}

// listingLocked returns r as it is now.
func (c *Catalog) listingLocked(r *record) *Listing {
	if r.changes != nil {
		r.fold()
		c.changedLocked(r, true)
	}
	return r.base
}

func (c *Catalog) addLocked(r *record) {
	c.mu.records.Set(prefixOf(r.dir), r)
	r.age = c.mu.ages.PushBack(r)
}

// changedLocked charges r anew, and has it saved; with renamed, its listing too. r may then have been dropped.
func (c *Catalog) changedLocked(r *record, renamed bool) {
	if r.age == nil {
		return
	}
	c.charge(r)
	if r.cost > c.mu.capacity {
		if c.mu.outsized != nil {
			c.dropLocked(c.mu.outsized)
		}
		c.releaseLocked(r)
		c.mu.outsized = r
	}
	c.unsavedLocked(r.dir, renamed)
	c.trimLocked()
}

func (c *Catalog) charge(r *record) {
	cost := recordCost + 2*int64(len(r.dir.Key)) + r.base.size() + changeCost*int64(len(r.changes))
	c.mu.used, r.cost = c.mu.used+cost-r.cost, cost
}

func (c *Catalog) releaseLocked(r *record) {
	if r.age != nil {
		c.mu.ages.Remove(r.age)
		c.mu.used, r.cost, r.age = c.mu.used-r.cost, 0, nil
	} else if c.mu.outsized == r {
		c.mu.outsized = nil
	}
}

func (c *Catalog) dropLocked(r *record) {
	c.releaseLocked(r)
	c.mu.records.Delete(prefixOf(r.dir))
	c.unsavedLocked(r.dir, true)
}

func (c *Catalog) trimLocked() {
	for c.mu.used > c.mu.capacity {
		c.dropLocked(c.mu.ages.Front().Value.(*record))
	}
}

// treeLocked returns the records of dir and of all below it.
func (c *Catalog) treeLocked(dir tiers.Name) (records []*record) {
	top := prefixOf(dir)
	c.mu.records.Ascend(top, func(prefix string, r *record) bool {
		below := strings.HasPrefix(prefix, top)
		if below {
			records = append(records, r)
		}
		return below
	})
	return records
}

func (c *Catalog) dropTreeLocked(dir tiers.Name) {
	for _, r := range c.treeLocked(dir) {
		c.dropLocked(r)
	}
}

func (c *Catalog) unsavedLocked(dir tiers.Name, renamed bool) {
	if len(c.mu.unsaved) == 0 {
		c.Edit(c.save)
	}
	c.mu.unsaved[dir] = c.mu.unsaved[dir] || renamed
}

// SaveAll has every listing saved again, for an index that has been cleared.
func (c *Catalog) SaveAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range c.mu.records.Values() {
		c.unsavedLocked(r.dir, true)
	}
}

func (c *Catalog) save(b *workingset.Batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for dir, renamed := range c.mu.unsaved {
		saved := workingset.Listing{Dir: dir}
		if r := c.recordLocked(dir); r != nil && r.age != nil {
			if renamed {
				saved.Names, r.sum = r.base.data, crc32.ChecksumIEEE(r.base.data)
			}
			if renamed && saved.Names == nil {
				saved.Names = []byte{}
			}
			saved.Summary = r.summary()
		}
		b.Listings = append(b.Listings, saved)
	}
	c.mu.unsaved = map[tiers.Name]bool{}
}

func (r *record) summary() []byte {
	var w codec.Writer
	w.Uint32(r.source)
	w.Uint32(r.sum)
	w.Time(r.began.Time)
	w.Time(r.ended)
	w.Flags(r.needsListing, r.distrusted)
	var changes Listing
	for _, e := range r.changes {
		changes.add(e)
	}
	return append(w, changes.data...)
}

// decodeRecord returns nil for one that is damaged.
func decodeRecord(saved workingset.Listing) *record {
	in := codec.NewReader(saved.Summary)
	r := &record{dir: saved.Dir, source: in.Uint32(), sum: in.Uint32(), began: versions.Stamp{Time: in.Time()}, ended: in.Time(), base: parseListing(saved.Dir.Key, saved.Names)}
	in.Flags(&r.needsListing, &r.distrusted)
	changes := parseListing(saved.Dir.Key, in.Rest())
	if !in.OK() || r.base == nil || changes == nil || r.sum != crc32.ChecksumIEEE(saved.Names) {
		return nil
	}
	r.count, r.base.ended = r.base.Len(), r.ended
	for change := range changes.All() {
		r.apply(change.Name, func(e *Entry) { *e = change })
	}
	return r
}

func (c *Catalog) restore(saved []workingset.Listing) {
	var records []*record
	for _, l := range saved {
		if r := decodeRecord(l); r != nil {
			records = append(records, r)
		} else {
			c.unsavedLocked(l.Dir, true)
		}
	}
	slices.SortFunc(records, func(a, b *record) int { return a.ended.Compare(b.ended) })
	for _, r := range records {
		c.addLocked(r)
		c.charge(r)
	}
}
