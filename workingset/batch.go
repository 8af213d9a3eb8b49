package workingset

import (
	"encoding/binary"
	"errors"
	"iter"

	"github.com/cockroachdb/pebble/v2"

	"github.com/tiercache/tiercache/tiers"
)

// maxBatch is the size at which the files of a batch are cut into another write.
const maxBatch = 2 << 20

// A Batch is a set of changes to an index. Any field may be left out. All but
// Listings and Files reach the disk together.
type Batch struct {
	// Files yields the records of one file at a time, as [tiers.Table.Changes] does.
	Files iter.Seq[[]tiers.Record]
	// Listings has at most one for a directory.
	Listings []Listing
	// Pins are saved, or where false deleted.
	Pins map[tiers.Name]bool
	// Uploads and Heads are applied in order. A head with no manifest is deleted.
	Uploads []Upload
	Heads   []Head
	// Doubts has for each shard the commit whose outcome it does not know; the zero ID is none.
	Doubts map[tiers.Name]ID
	// Started notes that a cache has started, and Stopped that it has stopped cleanly.
	Started, Stopped bool
	// Room, unless it is 0, bounds the room that the data directories take from now on.
	Room int64
}

// An Upload is a multipart upload.
type Upload struct {
	tiers.Name
	// Token tells it from other uploads of the file.
	Token string
	// ID is the store's id, or empty if that never came back.
	ID string
	// Ended is set if it has been completed or aborted, and so is to be deleted.
	Ended bool
}

// Apply writes b, and returns once it is on disk.
func (x *Index) Apply(b *Batch) error {
	w := writer{d: x.db.Load(), batch: new(pebble.Batch)}
	for name, pinned := range b.Pins {
		w.setIf(pinned, keyOf(kindPin, name), nil)
	}
	for _, u := range b.Uploads {
		w.setIf(!u.Ended, append(append(keyOf(kindUpload, u.Name), 0), u.Token...), []byte(u.ID))
	}
	for _, h := range b.Heads {
		w.setIf(h.Manifest != nil, keyOf(kindCommit, h.Shard), h.encode())
	}
	for shard, id := range b.Doubts {
		w.setIf(id != ID{}, keyOf(kindDoubt, shard), id.encode())
	}
	if b.Started || b.Stopped {
		w.setIf(!b.Stopped, []byte{kindRunning}, nil)
	}
	if b.Room > 0 {
		w.setIf(true, []byte{kindRoom}, binary.BigEndian.AppendUint64(nil, uint64(b.Room)))
	}
	for _, l := range b.Listings {
		if err := errors.Join(w.listing(l), w.flushIfLarge()); err != nil {
			return err
		}
	}
	if b.Files == nil {
		return w.flush()
	}
	for records := range b.Files {
		for _, r := range records {
			w.setIf(r.Data != nil, recordKey(r), r.Data)
		}
		// Between files only: the parts of an old version must not outlast its first.
		if err := w.flushIfLarge(); err != nil {
			return err
		}
	}
	return w.flush()
}

type writer struct {
	d     *database
	batch *pebble.Batch
}

// A batch that has no index, as these, cannot fail to take a record.
func (w *writer) setIf(present bool, key, value []byte) {
	if present {
		_ = w.batch.Set(key, value, nil)
	} else {
		_ = w.batch.Delete(key, nil)
	}
}

func (w *writer) flushIfLarge() error {
	if w.batch.Len() <= maxBatch {
		return nil
	}
	return w.flush()
}

func (w *writer) flush() error {
	batch := w.batch
	if batch.Empty() {
		return nil
	}
	w.batch = new(pebble.Batch)
	return w.d.call(func() error { return w.d.db.Apply(batch, pebble.Sync) })
}
