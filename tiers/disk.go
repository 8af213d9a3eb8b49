package tiers

import (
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

	"golang.org/x/time/rate"

	"github.com/tiercache/tiercache/internal/format"
	"github.com/tiercache/tiercache/internal/vfs"
)

const (
	lockName   = "tiercache.lock"
	formatName = "tiercache.format"
	blocksName = "blocks"

	fileSuffix    = ".blk"
	stagingSuffix = ".staging"
	// The top of a file's id is drawn at random by each process, so that no
	// record of an earlier one can be taken for a new file.
	sessionShift = 36
)

// A Disk is a directory of local files, which this process has to itself.
type Disk struct {
	fs     *vfs.FS
	dir    string // holds the local files
	lock   *vfs.File
	log    *slog.Logger
	noise  rate.Sometimes
	unit   int64 // in which files take space
	sparse bool  // holes can be punched
	fds    descriptors

	lastID                 atomic.Uint64
	overdue                atomic.Int32 // reads that their readers gave up on
	dirSize                atomic.Int64
	freedBytes, freedFiles atomic.Int64

	// undeleted holds the size of each file that could not be removed. They
	// count against the capacity until a sweep succeeds.
	undeleted struct {
		sync.Mutex
		sizes map[uint64]int64
		bytes atomic.Int64
	}
}

// OpenDisk locks dir, which it creates if need be. It keeps at most maxOpen of
// its files open. It never touches a file whose name is not one of its own.
func OpenDisk(fsys *vfs.FS, dir string, maxOpen int, log *slog.Logger) (d *Disk, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	d = &Disk{fs: fsys, dir: filepath.Join(dir, blocksName), log: log}
	d.noise.Interval = 10 * time.Second
	d.fds.limit, d.fds.freed.L = maxOpen, &d.fds.mu
	d.undeleted.sizes = map[uint64]int64{}
	d.lastID.Store((1 + rand.Uint64N(1<<(63-sessionShift))) << sessionShift)
	if d.lock, err = fsys.LockDir(dir, lockName); err != nil {
		return nil, err
	}
	marker := filepath.Join(dir, formatName)
	text, _ := os.ReadFile(marker)
	if _, err := format.Data.Check(text); errors.Is(err, format.ErrNewer) {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), d.lock.Close())
	} else if err != nil {
		// A full disk must not stop the cache from starting; the next start tries again.
		_ = os.WriteFile(marker, []byte(format.Data.Line()), 0o600)
	}
	_ = os.Mkdir(d.dir, 0o700)
	usage, _ := new(vfs.FS).Usage(dir) // the real unit, whatever fsys says
	d.unit = min(max(usage.Unit, 512), ChunkSize)
	d.sparse = !errors.Is(d.lock.Punch(ChunkSize, ChunkSize), errors.ErrUnsupported)
	d.measure()
	return d, nil
}

// IsDisk reports whether [OpenDisk] has ever opened dir.
func IsDisk(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, lockName))
	return err == nil
}

// Close closes the disk's files and unlocks it.
func (d *Disk) Close() error {
	d.fds.close()
	return d.lock.Close()
}

// Usage probes the disk's file system.
func (d *Disk) Usage() (vfs.Usage, error) { return d.fs.Usage(filepath.Dir(d.dir)) }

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

// charge returns the space that n bytes take.
func (d *Disk) charge(n int64) int64 { return roundUp(n, d.unit) }

// overhead returns the space taken by anything but files in use: the
// directory, with room for it to grow, and files that could not be removed.
func (d *Disk) overhead() int64 { return d.dirSize.Load() + 2*d.unit + d.undeleted.bytes.Load() }

func (d *Disk) measure() {
	if info, err := os.Stat(d.dir); err == nil {
		d.dirSize.Store(vfs.Allocated(info))
	}
}

// newFile names a file for block i of e. It is created on first use.
func (d *Disk) newFile(e *Entry, i int64) *localFile {
	f := &localFile{disk: d, entry: e, id: d.lastID.Add(1), sparse: d.sparse}
	if !f.sparse {
		f.base = i * e.blockSize
	}
	return f
}

// openFile opens or creates f, whose opening lock the caller holds.
func (d *Disk) openFile(f *localFile) (*vfs.File, error) {
	if f.created {
		return d.fs.Open(d.path(f.id), 0)
	}
	fd, err := d.create(d.path(f.id))
	if err != nil {
		return nil, err
	}
	f.created = true
	if f.sparse && f.entry.NumBlocks() > 1 {
		// XFS would reserve space ahead of a file that grows. Failing that is harmless.
		_ = fd.Truncate(f.entry.Size())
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

func (d *Disk) remove(id uint64) {
	err := d.fs.Remove(d.path(id))
	var size int64
	if err != nil {
		d.warn("cannot remove a local file; will try again", "error", err)
		if info, err := os.Stat(d.path(id)); err == nil {
			size = vfs.Allocated(info)
		}
	}
	u := &d.undeleted
	u.Lock()
	defer u.Unlock()
	u.bytes.Add(size - u.sizes[id])
	if delete(u.sizes, id); err != nil {
		u.sizes[id] = size
	}
}

// sweep closes idle descriptors, so that a
// file deleted by someone else gives its space back, and retries failed removals.
func (d *Disk) sweep() {
	d.fds.sweep()
	d.undeleted.Lock()
	ids := slices.Collect(maps.Keys(d.undeleted.sizes))
	d.undeleted.Unlock()
	for _, id := range ids {
		d.remove(id)
	}
}

// warn logs at most once in a while, since a bad disk fails many times over.
func (d *Disk) warn(msg string, args ...any) {
	d.noise.Do(func() { d.log.Warn(msg, args...) })
}
