package tiers

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/vfs"
)

const (
	// maxStrikes is how many operations in a row may fail before a disk is set aside.
	maxStrikes = 3
	// probeEvery is how many sweeps pass between two tries of a disk that has failed.
	probeEvery = 5
)

// ErrNoDisk means that every disk has failed or is too full.
var ErrNoDisk = errors.New("no disk can be written")

// Disks are the disks of one table. They share its capacity, and nothing else:
// a local file lies on one, so a disk that fails takes only its own files with it.
type Disks []*Disk

// OpenDisks opens each of dirs, and keeps at most maxOpen files open on them
// together. One that cannot be opened starts as failed, unless it is in use or
// of a newer format, or no other can be either.
func OpenDisks(fsys *vfs.FS, dirs []string, maxOpen int, log *slog.Logger) (Disks, error) {
	var disks Disks
	var errs []error
	for _, dir := range dirs {
		d := newDisk(fsys, dir, max(maxOpen/len(dirs), 1), log)
		err := d.open(func(id uint32) bool { return disks.byID(id) != nil })
		if errors.Is(err, vfs.ErrInUse) || errors.Is(err, codec.ErrNewer) {
			return nil, errors.Join(err, disks.Close())
		}
		disks, errs = append(disks, d), append(errs, err)
	}
	if !slices.Contains(errs, nil) {
		return nil, errors.Join(errs...)
	}
	for i, err := range errs {
		if err != nil {
			disks[i].setAside(err)
		}
	}
	return disks, nil
}

// Close closes every disk.
func (ds Disks) Close() (err error) {
	for _, d := range ds {
		err = errors.Join(err, d.close())
	}
	return err
}

func (ds Disks) byID(id uint32) *Disk {
	for _, d := range ds {
		if d.id.Load() == id && id != 0 {
			return d
		}
	}
	return nil
}

func (ds Disks) overhead() (total int64) {
	for _, d := range ds {
		total += d.overhead()
	}
	return total
}

// Pick returns a disk for a new file, by the room that each has, or nil. A slow
// one is picked only for want of another.
func (ds Disks) Pick() (picked *Disk) {
	var total int64
	for _, d := range ds {
		if !d.usable() {
			continue
		}
		weight := int64(1)
		if d.preferred() {
			weight = d.room.Load() + 1<<20
		}
		if total += weight; rand.Int64N(total) < weight {
			picked = d
		}
	}
	return picked
}

// SetRoom says how much more should go on the disk, against the others.
func (d *Disk) SetRoom(bytes int64) { d.room.Store(bytes) }

func (d *Disk) usable() bool { return !d.Failed() && d.room.Load() > 0 }

func (d *Disk) preferred() bool { return d.usable() && !d.Slow() }

// PartlySlow reports whether some disks are slow, and some can take their work.
func (ds Disks) PartlySlow() bool {
	return slices.ContainsFunc(ds, (*Disk).Slow) && slices.ContainsFunc(ds, (*Disk).preferred)
}

// beginWrite and endWrite go around whatever changes the disk, for [Disk.Slow].
func (d *Disk) beginWrite() {
	if d.writing.Add(1) == 1 {
		d.lastWrite.Store(time.Now().UnixNano())
	}
}

func (d *Disk) endWrite() {
	d.lastWrite.Store(time.Now().UnixNano())
	d.writing.Add(-1)
}

// Failed reports whether the disk has been set aside for its errors.
func (d *Disk) Failed() bool { return d.failed.Load() }

// Slow reports whether the disk is keeping a read or a write waiting. That is
// never held against it once it answers.
func (d *Disk) Slow() bool {
	return d.overdue.Load() > 0 || (d.writing.Load() > 0 && time.Since(time.Unix(0, d.lastWrite.Load())) > diskPatience)
}

// note takes the outcome of an operation. Being full, or having lost a file, is no fault of the disk's.
func (d *Disk) note(err error) {
	errno, ok := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		if d.strikes.Load() != 0 {
			d.strikes.Store(0)
		}
	case ok && !passing(err) && errno != syscall.ENOSPC && errno != syscall.EDQUOT && errno != syscall.ENOENT && errno != syscall.EFBIG:
		if d.strikes.Add(1) >= maxStrikes {
			d.setAside(err)
		}
	}
}

func (d *Disk) setAside(cause error) {
	if !d.failed.Swap(true) {
		d.log.Error("a disk has failed; nothing is stored on it until it works again", "dir", d.root, "error", cause,
			"remedy", "repair or replace it; no restart is needed")
	}
}

// probe tries a disk that has failed, in the background, since it may hang.
func (d *Disk) probe(revive func()) {
	if d.sweeps++; !d.Failed() || d.sweeps%probeEvery != 0 || !d.probing.TryLock() {
		return
	}
	go func() {
		defer d.probing.Unlock()
		if d.closed.Load() || d.reopen() != nil || d.exercise() != nil {
			return
		}
		revive()
		d.strikes.Store(0)
		d.failed.Store(false)
		d.log.Info("a disk works again", "dir", d.root)
	}()
}

// reopen locks the directory anew, unless it is still the one that was locked.
func (d *Disk) reopen() error {
	if lock := d.lock.Load(); lock != nil {
		held, err := lock.Stat()
		there, thereErr := os.Stat(lock.Name())
		if err == nil && thereErr == nil && os.SameFile(held, there) {
			return nil
		}
	}
	return d.open(func(uint32) bool { return false })
}

func (d *Disk) exercise() error {
	f, err := d.CreateStaging()
	if err != nil {
		return err
	}
	page := make([]byte, 4096)
	_, writeErr := f.WriteAt(page, 0)
	_, readErr := f.ReadAt(page, 0)
	return errors.Join(writeErr, f.Sync(), readErr, f.Close(), d.fs.Remove(f.Name()))
}

// revive clears a disk that is coming back of the files that no entry has. None
// is being created there, since it is still set aside.
func (t *Table) revive(d *Disk) {
	ids, _ := d.list(fileSuffix)
	claimed := map[uint64]bool{}
	for _, e := range t.all() {
		for f := range e.localFiles() {
			if f.disk == d {
				claimed[f.id] = true
				if _, there := slices.BinarySearch(ids, f.id); !there {
					f.lose()
				}
			}
		}
	}
	for _, id := range ids {
		if !claimed[id] {
			d.remove(id)
		}
	}
	d.removeOldStaging()
}

// identify returns the id in a directory's marker, which it writes if need be.
func identify(marker string, taken func(uint32) bool) (id uint32, err error) {
	text, _ := os.ReadFile(marker)
	_, rest, err := codec.Data.Check(text)
	if errors.Is(err, codec.ErrNewer) {
		return 0, err
	}
	if _, _ = fmt.Sscanf(string(rest), "disk %d\n", &id); id == 0 || taken(id) {
		id = 1 + rand.Uint32N(1<<31)
		// A full disk must not stop the cache from starting; the next start tries again.
		_ = os.WriteFile(marker, fmt.Appendf(nil, "%sdisk %d\n", codec.Data.Line(), id), 0o600)
	}
	return id, nil
}
