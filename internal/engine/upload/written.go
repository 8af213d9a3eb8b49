package upload

import (
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// maxWritten bounds the uploads that are remembered until a commit names them.
// Beyond it, and after a restart, the table's version stands in.
const maxWritten = 1 << 16

// A Receipt is the version that an upload made. Unlike the table's, it does not
// follow the origin when another writer replaces the file.
type Receipt struct {
	remote.Object
	// Number is what [Uploader.Uploads] returned just after the upload.
	Number int64
}

func (u *Uploader) remember(name tiers.Name, obj remote.Object) {
	u.written.Add(name, Receipt{obj, u.uploads.Add(1)})
}

// Uploads counts the files that have been uploaded.
func (u *Uploader) Uploads() int64 { return u.uploads.Load() }

// Written returns the receipt for the last upload of a file.
func (u *Uploader) Written(name tiers.Name) (Receipt, bool) { return u.written.Peek(name) }

// DropReceipt forgets the last upload of a file.
func (u *Uploader) DropReceipt(name tiers.Name) { u.written.Remove(name) }

// DropReceipts forgets the uploads of the files within dir.
func (u *Uploader) DropReceipts(dir tiers.Name) {
	for _, name := range u.written.Keys() {
		if name.Within(dir) {
			u.written.Remove(name)
		}
	}
}
