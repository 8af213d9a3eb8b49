// Package disk is tier2's raw material: directories of numbered files, a bounded
// pool of descriptors on them, and the health of each disk.
package disk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/iox"
	"github.com/tiercache/tiercache/internal/vfs"
)

const (
	lockName   = "tiercache.lock"
	blocksName = "blocks"

	fileSuffix    = ".blk"
	stagingSuffix = ".staging"
	// The top of a file's id is drawn at random by each process, so that no
	// record of an earlier one can be taken for a new file.
	sessionShift = 36
	// maxUnit divides every block size.
	maxUnit = 32 << 10
)

// A Disk is a directory of local files, which this process has to itself.
type Disk struct {
	fs    *vfs.FS
	root  string
	dir   string // holds the local files
	log   *slog.Logger
	noise rate.Sometimes
	fds   descriptors

	// Set by open, which runs again when a disk has been replaced.
	lock   atomic.Pointer[vfs.File]
	id     atomic.Uint32 // names it in the index, wherever it is mounted
	sparse atomic.Bool   // holes can be punched, and free their space
	unit   int64         // in which files take space; fixed, since the books depend on it

	lastID                 atomic.Uint64
	picks                  atomic.Uint64 // the first disk's is that of its [Set]
	dirSize, room          atomic.Int64
	cached                 atomic.Int64
	freedBytes, freedFiles atomic.Int64

	// waiting counts the reads that the page cache could not answer, and resting how many more are not to poll.
	waiting, resting atomic.Int32
	maxStarted       atomic.Int32        // set by open
	handovers        *semaphore.Weighted // of handoverRoom

	// Its health, which disks.go judges.
	overdue          iox.Overdue  // reads
	writing, strikes atomic.Int32 // writes under way; errors in a row
	lastWrite        atomic.Int64 // when one last ended, or began on an idle disk
	failed, closed   atomic.Bool
	probing          sync.Mutex
	sweeps           int // used by probe alone

	// undeleted holds the size of each file that could not be removed. They
	// count against the capacity until a sweep succeeds.
	undeleted struct {
		sync.Mutex
		sizes map[uint64]int64
		bytes atomic.Int64
	}
}

func newDisk(fsys *vfs.FS, root string, maxOpen int, log *slog.Logger) *Disk {
	if abs, err := filepath.Abs(root); err == nil {
		root = abs
	}
	d := &Disk{fs: fsys, root: root, dir: filepath.Join(root, blocksName), log: log, unit: 4096, handovers: semaphore.NewWeighted(handoverRoom)}
	d.noise.Interval = 10 * time.Second
	d.fds.limit, d.fds.freed.L = maxOpen, &d.fds.mu
	d.undeleted.sizes = map[uint64]int64{}
	d.lastID.Store((1 + rand.Uint64N(1<<(63-sessionShift))) << sessionShift)
	d.room.Store(1)
	if os.MkdirAll(root, 0o700) == nil {
		d.unit = min(max(vfs.Unit(root), 512), maxUnit)
	}
	return d
}

// open locks the directory. A disk never touches a file whose name is not one of its own.
func (d *Disk) open(idTaken func(uint32) bool) error {
	lock, err := d.fs.LockDir(d.root, lockName)
	if err != nil {
		return err
	}
	id, err := identify(filepath.Join(d.root, codec.FormatFile), idTaken)
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w", d.root, err), lock.Close())
	}
	_ = os.Mkdir(d.dir, 0o700)
	d.id.Store(id)
	d.maxStarted.Store(int32(max(cmp.Or(vfs.QueueDepth(d.root), usualQueue)/queueShare, 1)))
	d.sparse.Store(vfs.PunchFrees(d.root) && !errors.Is(lock.Punch(maxUnit, maxUnit), errors.ErrUnsupported))
	d.measure()
	if old := d.lock.Swap(lock); old != nil {
		_ = old.Close()
	}
	return nil
}

// Exists reports whether [Open] has ever opened dir.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, lockName))
	return err == nil
}

func (d *Disk) stopProbing() {
	d.closed.Store(true)
	d.probing.Lock()
	defer d.probing.Unlock()
}

func (d *Disk) close() error {
	d.stopProbing()
	d.fds.close()
	if lock := d.lock.Load(); lock != nil {
		return lock.Close()
	}
	return nil
}

// Dir returns the disk's directory.
func (d *Disk) Dir() string { return d.root }

// Cached returns the size of the blocks on the disk.
func (d *Disk) Cached() int64 { return d.cached.Load() }

// Usage probes the disk's file system.
func (d *Disk) Usage() (admission.Usage, error) {
	u, err := d.fs.Usage(d.root)
	return admission.Usage(u), err
}

// ID returns the number that names the disk wherever it is mounted.
func (d *Disk) ID() uint32 { return d.id.Load() }

// Sparse reports whether holes can be punched in its files.
func (d *Disk) Sparse() bool { return d.sparse.Load() }

// Unit returns the size in which its files take space.
func (d *Disk) Unit() int64 { return d.unit }

// Stored counts a block of n bytes in [Disk.Cached].
func (d *Disk) Stored(n int64) { d.cached.Add(d.Charge(n)) }

// Evicted undoes [Disk.Stored].
func (d *Disk) Evicted(n int64) {
	d.cached.Add(-d.Charge(n))
	d.freedBytes.Add(d.Charge(n))
}

// Freed returns how many bytes and files have ever been evicted from the disk.
func (d *Disk) Freed() (bytes, files int64) { return d.freedBytes.Load(), d.freedFiles.Load() }

func (d *Disk) path(id uint64) string { return d.pathOf(id, fileSuffix) }

func (d *Disk) pathOf(id uint64, suffix string) string {
	return filepath.Join(d.dir, fmt.Sprintf("%016x%s", id, suffix))
}

// list returns the ids of the files with suffix. Any other name is someone else's.
func (d *Disk) list(suffix string) ([]uint64, error) {
	entries, err := os.ReadDir(d.dir)
	var ids []uint64
	for _, entry := range entries {
		hex, ok := strings.CutSuffix(entry.Name(), suffix)
		if id, err := strconv.ParseUint(hex, 16, 64); ok && err == nil && len(hex) == 16 {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// Charge returns the space that n bytes take.
func (d *Disk) Charge(n int64) int64 { return (n + d.unit - 1) / d.unit * d.unit }

// overhead returns the space taken by anything but files in use: the
// directory, with room for it to grow, and files that could not be removed.
func (d *Disk) overhead() int64 { return d.dirSize.Load() + 2*d.unit + d.undeleted.bytes.Load() }

func (d *Disk) measure() {
	if info, err := os.Stat(d.dir); err == nil {
		d.dirSize.Store(vfs.Allocated(info))
	}
}

// openFile opens or creates f, whose opening lock the caller holds.
func (d *Disk) openFile(f *File, length int64) (*vfs.File, error) {
	if f.created {
		return d.fs.Open(d.path(f.id), 0)
	}
	fd, err := d.create(d.path(f.id))
	if err != nil {
		return nil, err
	}
	f.created = true
	if length > 0 {
		// XFS would reserve space ahead of a file that grows. Failing that is harmless.
		f.growing = fd.Truncate(length) != nil
	}
	return fd, nil
}

func (d *Disk) create(path string) (*vfs.File, error) {
	fd, err := d.fs.Open(path, os.O_CREATE|os.O_EXCL)
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(d.dir, 0o700) == nil {
		fd, err = d.fs.Open(path, os.O_CREATE|os.O_EXCL)
	}
	d.measure()
	return fd, err
}

// Earlier reports whether the file id is of an earlier process.
func (d *Disk) Earlier(id uint64) bool { return id>>sessionShift != d.lastID.Load()>>sessionShift }

// Files returns, sorted, the ids of the files on the disk.
func (d *Disk) Files() []uint64 {
	ids, _ := d.list(fileSuffix) // what cannot be listed cannot be removed either
	return ids
}

// Allocated returns the space that the file id takes.
func (d *Disk) Allocated(id uint64) (int64, error) {
	info, err := os.Stat(d.path(id))
	if err != nil {
		return 0, err
	}
	return vfs.Allocated(info), nil
}

// Remove deletes the file id, now or at a later sweep.
func (d *Disk) Remove(id uint64) {
	err := d.fs.Remove(d.path(id))
	var size int64
	if err != nil {
		d.Warn("cannot remove a local file; will try again", "error", err)
		size, _ = d.Allocated(id)
	}
	u := &d.undeleted
	u.Lock()
	defer u.Unlock()
	u.bytes.Add(size - u.sizes[id])
	delete(u.sizes, id)
	if err != nil {
		u.sizes[id] = size
	}
}

// Sweep is the disk's upkeep, for once a second. It closes idle descriptors, so
// that a file deleted by someone else gives its space back, and retries failed
// removals. If a disk that has failed works again, it calls revive, in the
// background, before anything is stored there.
func (d *Disk) Sweep(revive func()) {
	d.probe(revive)
	if d.Slow() || d.Failed() {
		return
	}
	d.fds.sweep()
	d.undeleted.Lock()
	ids := slices.Collect(maps.Keys(d.undeleted.sizes))
	d.undeleted.Unlock()
	for _, id := range ids {
		d.Remove(id)
	}
}

// Warn logs at most once in a while, since a bad disk fails many times over.
func (d *Disk) Warn(msg string, args ...any) {
	d.noise.Do(func() { d.log.Warn(msg, args...) })
}
