package versions

import (
	"errors"
	"fmt"
	"iter"
	"path"
	"strings"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// ErrCommitted means that a front may not change a file.
var ErrCommitted = errors.New("a commit names this file")

// Hold makes files, which are sorted and must not change, those of the commit of the shard at
// prefix. They can then be opened with no request, and no front can change them. Each is passed to
// known. ours says that this node made the commit, and so knows what became of the files that left.
func (o *Origin) Hold(prefix string, files []workingset.File, ours bool, counters *meter.Counters, known func(*tiers.Entry)) {
	for _, f := range o.RestoreHold(prefix, files) {
		if _, still := workingset.Find(files, f.Key); !still {
			o.letGo(path.Join(prefix, f.Key), ours)
		}
	}
	for _, f := range files {
		f.Key = path.Join(prefix, f.Key)
		e := o.installCommitted(f.Object, ours, counters)
		known(e)
		e.Close()
	}
}

// RestoreHold is the part of [Origin.Hold] that a restart loses. It returns the files that were held before.
func (o *Origin) RestoreHold(prefix string, files []workingset.File) (before []workingset.File) {
	r, shard := o.r, o.nameOf(prefix)
	r.mu.Lock()
	defer r.unlock()
	before, r.mu.holds[shard] = r.mu.holds[shard], files
	if len(files) == 0 {
		delete(r.mu.holds, shard)
	}
	return before
}

func (o *Origin) installCommitted(version remote.Object, ours bool, counters *meter.Counters) *tiers.Entry {
	name := o.nameOf(version.Key)
	o.r.lock(name)
	defer o.r.unlock()
	f := Fact{State: Present, Version: version, Source: FromCommit, Stamp: o.Now()}
	if written := o.r.mu.receipts.Remove(name); written && ours {
		f.Source = FromLookup // the commit has just checked it at the origin
	}
	e := o.applyLocked(name.Key, f, counters)
	e.Ref()
	return e
}

// letGo takes in that key has left a commit.
func (o *Origin) letGo(key string, ours bool) {
	o.r.lock(o.nameOf(key))
	defer o.r.unlock()
	e := o.r.currentLocked(o.nameOf(key))
	if e != nil {
		if o.committedLocked(e.Object()) { // by a shard that overlaps
			return
		}
		e.Mark(func(m *tiers.Marks) { m.Committed = false })
	}
	if !ours { // its name may be another file's by now
		o.applyLocked(key, Fact{State: Unconfirmed, Source: FromCommit, Stamp: o.Now()}, nil)
	}
}

// heldLocked yields the version of key that each commit names. Any directory above key may be a shard.
func (o *Origin) heldLocked(key string) iter.Seq[remote.Object] {
	return func(yield func(remote.Object) bool) {
		for end := len(key); end > 0 && len(o.r.mu.holds) > 0; {
			end = strings.LastIndexByte(key[:end], '/')
			version, ok := workingset.Find(o.r.mu.holds[o.nameOf(key[:max(end, 0)])], key[end+1:])
			if ok && !yield(version) {
				return
			}
		}
	}
}

func (o *Origin) committedLocked(version remote.Object) bool {
	for held := range o.heldLocked(version.Key) {
		if held.SameVersion(version) {
			return true
		}
	}
	return false
}

// IsCommitted reports whether a commit that this node knows names version.
func (o *Origin) IsCommitted(version remote.Object) bool {
	o.r.mu.Lock()
	defer o.r.unlock()
	return o.committedLocked(version)
}

// Guard comes before a front changes key. It fails with [ErrCommitted] if a commit that this node knows names
// the object, or is about to, under any origin's name. Otherwise none can until release is called.
func (o *Origin) Guard(key string) (release func(), err error) {
	r := o.r
	r.mu.Lock()
	defer r.unlock()
	var names []tiers.Name
	for alias, key := range o.aliasesLocked(key) {
		for range alias.heldLocked(key) {
			return nil, ErrCommitted
		}
		if r.mu.reserved[alias.nameOf(key)] > 0 {
			return nil, ErrCommitted
		}
		names = append(names, alias.nameOf(key))
	}
	return r.countLocked(&r.mu.guarded, names), nil
}

// Reserve comes before a commit of keys, and keeps fronts from changing them until
// release is called. It fails if such a change is under way, or may yet take effect.
func (o *Origin) Reserve(keys []string) (release func(), err error) {
	r := o.r
	r.mu.Lock()
	defer r.unlock()
	names := make([]tiers.Name, len(keys))
	for i, key := range keys {
		names[i] = o.nameOf(key)
		if r.mu.guarded[names[i]] > 0 {
			return nil, fmt.Errorf("a client of this node is changing %q", key)
		} else if r.unsettledLocked(names[i]) {
			return nil, fmt.Errorf("a change of %q through the S3 front had no clear outcome, and may take effect for %v after", key, unsettledFor)
		}
	}
	return r.countLocked(&r.mu.reserved, names), nil
}

// countLocked adds one for each of names to counts, which r.mu guards, until undo is called.
func (r *Registry) countLocked(counts *map[tiers.Name]int, names []tiers.Name) (undo func()) {
	for _, name := range names {
		(*counts)[name]++
	}
	return func() {
		r.mu.Lock()
		defer r.unlock()
		for _, name := range names {
			(*counts)[name]--
			if (*counts)[name] == 0 {
				delete(*counts, name)
			}
		}
		if len(*counts) == 0 { // a map never shrinks
			*counts = map[tiers.Name]int{}
		}
	}
}
