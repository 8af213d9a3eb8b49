package disk

import (
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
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

// ErrNone means that every disk has failed or is too full.
var ErrNone = errors.New("no disk can be written")

// A Set is the disks of one cache. They share its capacity, and nothing else:
// a file lies on one, so a disk that fails takes only its own files with it.
type Set []*Disk

// Open opens each of dirs, and keeps at most maxOpen files open on them
// together. One that cannot be opened starts as failed, unless it is in use or
// of a newer format, or no other can be either.
func Open(fsys *vfs.FS, dirs []string, maxOpen int, log *slog.Logger) (Set, error) {
	var disks Set
	var errs []error
	for _, dir := range dirs {
		d := newDisk(fsys, dir, max(maxOpen/len(dirs), 1), log)
		err := d.open(func(id uint32) bool { return disks.ByID(id) != nil })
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

// StopProbing returns once no disk is being revived, or ever will be.
func (ds Set) StopProbing() {
	for _, d := range ds {
		d.stopProbing()
	}
}

// Close closes every disk.
func (ds Set) Close() (err error) {
	for _, d := range ds {
		err = errors.Join(err, d.close())
	}
	return err
}

// ByID returns the disk that has that [Disk.ID], or nil.
func (ds Set) ByID(id uint32) *Disk {
	for _, d := range ds {
		if d.id.Load() == id && id != 0 {
			return d
		}
	}
	return nil
}

// Overhead returns the space taken by anything but files in use.
func (ds Set) Overhead() (total int64) {
	for _, d := range ds {
		total += d.overhead()
	}
	return total
}

// Pick returns a disk for a new file, by the room that each has, or nil. A slow
// one is picked only for want of another.
func (ds Set) Pick() *Disk {
	var total uint64
	weights := make([]uint64, 0, 16)
	for _, d := range ds {
		weights = append(weights, d.weight())
		total += weights[len(weights)-1]
	}
	// Steps of the golden ratio keep any run of picks close to the weights, which chance does not.
	const golden = 0x9e3779b97f4a7c15
	point, _ := bits.Mul64(ds[0].picks.Add(golden), total)
	for i, weight := range weights {
		if point < weight {
			return ds[i]
		}
		point -= weight
	}
	return nil
}

func (d *Disk) weight() uint64 {
	switch {
	case !d.Usable():
		return 0
	case d.Slow():
		return 1
	}
	return uint64(d.room.Load()) + 1<<20
}

// SetRoom says how much more should go on the disk, against the others.
func (d *Disk) SetRoom(bytes int64) { d.room.Store(bytes) }

// Usable reports whether anything may be stored on the disk.
func (d *Disk) Usable() bool { return !d.Failed() && d.room.Load() > 0 }

// Preferred reports whether the disk is usable, and not slow.
func (d *Disk) Preferred() bool { return d.Usable() && !d.Slow() }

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
	return d.overdue.Any() || (d.writing.Load() > 0 && time.Since(time.Unix(0, d.lastWrite.Load())) > patience)
}

// note takes the outcome of an operation. Being full, or having lost a file, is no fault of the disk's.
func (d *Disk) note(err error) {
	errno, ok := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		if d.strikes.Load() != 0 {
			d.strikes.Store(0)
		}
	case ok && !Passing(err) && errno != syscall.ENOSPC && errno != syscall.EDQUOT && errno != syscall.ENOENT && errno != syscall.EFBIG:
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
	d.sweeps++
	if !d.Failed() || d.sweeps%probeEvery != 0 || !d.probing.TryLock() {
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

// identify returns the id in a directory's marker, which it writes if need be.
func identify(marker string, taken func(uint32) bool) (id uint32, err error) {
	text, _ := os.ReadFile(marker)
	version, rest, err := codec.Data.Check(text)
	if errors.Is(err, codec.ErrNewer) {
		return 0, err
	}
	_, _ = fmt.Sscanf(string(rest), "disk %d\n", &id)
	if id == 0 || taken(id) {
		id = 1 + rand.Uint32N(1<<31)
	} else if version == codec.Data.Version {
		return id, nil
	}
	// A full disk must not stop the cache from starting; the next start tries again.
	_ = overwrite(marker, fmt.Appendf(nil, "%sdisk %d\n", codec.Data.Line(), id))
	return id, nil
}

// overwrite writes over the file in place, which needs no room, and never leaves it empty.
func overwrite(path string, text []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	return errors.Join(err, f.Truncate(int64(len(text))), f.Close())
}
