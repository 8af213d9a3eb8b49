package disk

import (
	"path/filepath"

	"github.com/tiercache/tiercache/internal/vfs"
)

// CreateStaging returns a new file beside the local ones. It is not counted
// against the capacity, and does not outlive the process by more than a restart.
func (d *Disk) CreateStaging() (*vfs.File, error) {
	return d.create(d.pathOf(d.lastID.Add(1), stagingSuffix))
}

// RemoveOldStaging deletes the staging files of earlier processes.
func (d *Disk) RemoveOldStaging() {
	ids, _ := d.list(stagingSuffix)
	for _, id := range ids {
		if d.Earlier(id) {
			_ = d.fs.Remove(d.pathOf(id, stagingSuffix))
		}
	}
}

// Holding returns the disk to which the file at path could be renamed, or else any.
func (ds Set) Holding(path string) *Disk {
	found := ds[0]
	for _, d := range ds {
		if filepath.Dir(path) == d.dir {
			return d
		}
		if vfs.SameDevice(path, d.dir) {
			found = d
		}
	}
	return found
}
