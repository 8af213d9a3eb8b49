package versions

import (
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// unsettledFor is how long a request whose outcome is not known may yet take effect. S3 takes none that was signed earlier.
const unsettledFor = 15 * time.Minute

// A Write is a request of this node's that creates, replaces or deletes an object.
// Exactly one of its methods must be called, before its caller is told the outcome.
type Write struct {
	o     *Origin
	key   string
	began Stamp
}

// BeginWrite comes before the request is sent. Writes of one key may overlap.
func (o *Origin) BeginWrite(key string) Write {
	o.r.mu.Lock()
	defer o.r.unlock()
	o.r.activityLocked(o.nameOf(key)).writes++
	return Write{o, key, o.Now()}
}

// endLocked reports whether something was learnt during w that may be newer than its outcome.
func (w Write) endLocked(outcome Fact) (overtaken bool) {
	r, name := w.o.r, w.o.nameOf(w.key)
	a := r.mu.active[name]
	a.writes--
	r.dropIfIdleLocked(name)
	outcome.Stamp = w.began
	return a.overtakes(outcome)
}

// Stored says that the write made version. It returns its entry, with a handle.
func (w Write) Stored(version remote.Object, counters *meter.Counters) *tiers.Entry {
	o, name := w.o, w.o.nameOf(w.key)
	o.r.lock(name)
	defer o.r.unlock()
	current := o.r.currentLocked(name)
	version.Key = w.key
	if current != nil && o.IsStaged(w.key) { // it has these very bytes, and may have readers
		current.Amend(version)
	}
	seen := current != nil && !current.Status().Outdated && isVersion(current, version)
	overtaken := w.endLocked(Fact{State: Present, Version: version})
	// It is ordered by its end, but the origin is known to have had it only at some time since it began.
	stamp := Stamp{w.began.Time, o.Now().seq}
	e := o.writtenLocked(w.key, Fact{State: Present, Version: version, Stamp: stamp, InDoubt: overtaken && !seen}, counters)
	o.r.mu.receipts.Add(name, Receipt{version, stamp})
	e.Ref()
	return e
}

// Deleted says that the origin had no such object when the write ended.
func (w Write) Deleted() {
	o, name := w.o, w.o.nameOf(w.key)
	o.r.lock(name)
	defer o.r.unlock()
	f := Fact{State: Absent, Stamp: Stamp{w.began.Time, o.Now().seq}}
	if w.endLocked(f) {
		f.State = Unknown
	}
	if receipt, _ := o.r.mu.receipts.Peek(name); w.began.After(receipt.Stamp) {
		o.r.mu.receipts.Remove(name)
	}
	o.writtenLocked(w.key, f, nil)
}

// Failed says that the write may have taken effect, or was refused for a reason that the node did not know.
func (w Write) Failed() {
	o := w.o
	o.r.lock(o.nameOf(w.key))
	defer o.r.unlock()
	w.endLocked(Fact{})
	o.writtenLocked(w.key, Fact{State: Unconfirmed, Stamp: o.Now()}, nil)
}

// Cancel says that the write has had no effect, and has shown nothing.
func (w Write) Cancel() {
	w.o.r.mu.Lock()
	defer w.o.r.unlock()
	w.endLocked(Fact{})
}

// Changed takes in that a front has relayed a write of key, whose version the node does not learn. Unless that
// is settled, the origin may be yet to do it, and nothing about key is trusted meanwhile. It reports
// whether the table had a version, which the index must then forget before the client is answered.
func (o *Origin) Changed(key string, settled bool) (known bool) {
	r := o.r
	r.lock(o.nameOf(key))
	defer r.unlock()
	for alias, key := range o.aliasesLocked(key) {
		name := alias.nameOf(key)
		known = known || r.currentLocked(name) != nil
		r.mu.receipts.Remove(name)
		if !settled {
			r.mu.unsettled.Add(name, time.Now())
		}
	}
	o.writtenLocked(key, Fact{State: Unknown, Stamp: o.Now()}, nil)
	return known
}

// writtenLocked applies the outcome of a write to key, and outdates the object under its other names.
func (o *Origin) writtenLocked(key string, f Fact, counters *meter.Counters) *tiers.Entry {
	f.Source = FromWrite
	other := Fact{State: Unknown, Source: FromWrite, Stamp: f.Stamp}
	if f.State == Unconfirmed {
		other.State = Unconfirmed
	}
	for alias, key := range o.aliasesLocked(key) {
		alias.written.add(key, f.Stamp)
		alias.forgetRead(key)
		if alias != o {
			alias.applyLocked(key, other, nil)
		}
	}
	return o.applyLocked(key, f, counters)
}

func (r *Registry) unsettledLocked(name tiers.Name) bool {
	since, ok := r.mu.unsettled.Peek(name)
	return ok && time.Since(since) < unsettledFor
}

func (o *Origin) overlaps(other *Origin) bool {
	return strings.HasPrefix(o.location, other.location) || strings.HasPrefix(other.location, o.location)
}

// aliasesLocked yields each origin that has the object at key, o first, and its key there.
func (o *Origin) aliasesLocked(key string) iter.Seq2[*Origin, string] {
	return func(yield func(*Origin, string) bool) {
		if !yield(o, key) {
			return
		}
		for _, other := range o.overlapping {
			if theirs, ok := strings.CutPrefix(o.location+key, other.location); ok && !yield(other, theirs) {
				return
			}
		}
	}
}

// A Receipt is the version that an upload made. Unlike the table's, it does not
// follow the origin when another writer replaces the file, or go with an eviction.
type Receipt struct {
	remote.Object
	// Stamp is from the end of the upload.
	Stamp Stamp
}

// Receipt returns that of the last upload of key, unless a commit has named it since.
func (o *Origin) Receipt(key string) (Receipt, bool) {
	o.r.mu.Lock()
	defer o.r.unlock()
	return o.r.mu.receipts.Peek(o.nameOf(key))
}

// DropReceipts forgets the uploads of the files within dir.
func (o *Origin) DropReceipts(dir string) {
	o.r.mu.Lock()
	defer o.r.unlock()
	for _, name := range o.r.mu.receipts.Keys() {
		if name.Within(o.nameOf(dir)) {
			o.r.mu.receipts.Remove(name)
		}
	}
}

// maxLoggedWrites is how many of an origin's last writes [Origin.WrittenSince] can tell apart.
const maxLoggedWrites = 1024

// A writeLog has the last keys that this node has written at one origin.
type writeLog struct {
	writes    []loggedWrite
	forgotten Stamp // of the last write that was dropped
}

type loggedWrite struct {
	key   string
	stamp Stamp
}

func (l *writeLog) add(key string, stamp Stamp) {
	if len(l.writes) == maxLoggedWrites {
		l.forgotten, l.writes = l.writes[0].stamp, l.writes[1:]
	}
	l.writes = append(l.writes, loggedWrite{key, stamp})
}

// WrittenSince reports whether this node may have written a key with that prefix after the stamp.
func (o *Origin) WrittenSince(prefix string, stamp Stamp) bool {
	o.r.mu.Lock()
	defer o.r.unlock()
	return o.written.since(prefix, stamp)
}

func (l *writeLog) since(prefix string, stamp Stamp) bool {
	return l.forgotten.After(stamp) ||
		slices.ContainsFunc(l.writes, func(w loggedWrite) bool { return w.stamp.After(stamp) && strings.HasPrefix(w.key, prefix) })
}
