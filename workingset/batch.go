package workingset

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/tiers"
)

// A Batch is a set of changes that reach the disk together. The zero value is empty.
type Batch struct {
	batch   pebble.Batch
	scratch codec.Writer
}

// Size returns about how many bytes the batch holds.
func (b *Batch) Size() int { return b.batch.Len() }

// A batch that has no index, as these, cannot fail to take a record.
func (b *Batch) set(key, value []byte) { _ = b.batch.Set(key, value, nil) }
func (b *Batch) delete(key []byte)     { _ = b.batch.Delete(key, nil) }

// PutFile saves a file's record.
func (b *Batch) PutFile(f *File) {
	b.scratch = b.scratch[:0]
	encodeFile(&b.scratch, f)
	b.set(keyOf(kindFile, tiers.Name{Origin: f.Origin, Key: f.Object.Key}), b.scratch)
}

// DeleteFile deletes a file's record, but not its leaves.
func (b *Batch) DeleteFile(name tiers.Name) { b.delete(keyOf(kindFile, name)) }

// PutLeaf saves one of a file's leaves, or deletes it if it has no blocks.
func (b *Batch) PutLeaf(name tiers.Name, leaf int64, blocks []tiers.SavedBlock) {
	if len(blocks) == 0 {
		b.delete(leafKey(name, leaf))
		return
	}
	b.scratch = b.scratch[:0]
	encodeLeaf(&b.scratch, blocks)
	b.set(leafKey(name, leaf), b.scratch)
}

func (b *Batch) setIf(present bool, key, value []byte) {
	if present {
		b.set(key, value)
	} else {
		b.delete(key)
	}
}

// SetPin saves or deletes a pin.
func (b *Batch) SetPin(name tiers.Name, pinned bool) { b.setIf(pinned, keyOf(kindPin, name), nil) }

// SetRunning notes that a cache has started, or has stopped cleanly.
func (b *Batch) SetRunning(running bool) { b.setIf(running, []byte{kindRunning}, nil) }

// An Upload is a multipart upload that has been neither completed nor aborted.
type Upload struct {
	tiers.Name
	// Token tells it from other uploads of the file.
	Token string
	// ID is the store's id, or empty if that never came back.
	ID string
}

// SetUpload saves or deletes an upload.
func (b *Batch) SetUpload(u Upload, open bool) {
	b.setIf(open, append(append(keyOf(kindUpload, u.Name), 0), u.Token...), []byte(u.ID))
}

// Apply writes b, and returns once it is on disk.
func (x *Index) Apply(b *Batch) error {
	if b.batch.Empty() {
		return nil
	}
	d := x.db.Load()
	return d.call(func() error { return d.db.Apply(&b.batch, pebble.Sync) })
}
