package workingset

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync/atomic"

	pebblefs "github.com/cockroachdb/pebble/v2/vfs"

	"github.com/tiercache/tiercache/internal/codec"
	"github.com/tiercache/tiercache/internal/knobs"
	"github.com/tiercache/tiercache/internal/vfs"
)

const (
	dirName  = "tiercache-index"
	lockName = "tiercache.lock"
)

// pebbleName matches the only files that are ever deleted to clear an index.
var pebbleName = regexp.MustCompile(`^(\d+\.(log|sst|blob)|(MANIFEST|OPTIONS|REMOTE-OBJ-CATALOG)-\d+|marker\..*|temporary\..*|CURRENT|LOCK)$`)

// ErrDamaged means that the index cannot be read.
var ErrDamaged = errors.New("the index is damaged")

// ErrAbandoned means that [Index.Abandon] has ended a write. The index on disk is as a crash would have left it.
var ErrAbandoned = errors.New("the index's disk took no writes")

// An Index is the saved state of one cache. Losing it costs only warmth, so it
// must never take the process down, as pebble does on an error that it cannot
// handle. Three things see to that:
//
//   - Its writes wait out a full or failing disk.
//   - A goroutine in which pebble gives up is parked, and every call after that
//     fails. So calls run in goroutines of their own.
//   - An index that is not to be trusted loses its format line, and the next
//     start clears it.
type Index struct {
	dir    string
	keep   bool
	lock   *vfs.File
	log    *slog.Logger
	faults *vfs.FS
	db     atomic.Pointer[database] // replaced by Reset
}

// Options configures an [Index]. Only Dirs is needed.
type Options struct {
	// Dirs has the directories below which it may lie: the first that has an
	// index, or else the first of all.
	Dirs []string
	// Keep makes a damaged index an error that matches [ErrDamaged]. Otherwise it is cleared.
	Keep   bool
	Logger *slog.Logger
	// Internal is for this module's tests.
	Internal knobs.Knobs
}

// Open opens or creates an index, and locks it.
func Open(opts Options) (x *Index, s Summary, err error) {
	if len(opts.Dirs) == 0 {
		return nil, s, fmt.Errorf("%w: an index needs a directory", fs.ErrInvalid)
	}
	home := max(0, slices.IndexFunc(opts.Dirs, func(dir string) bool {
		_, err := os.Stat(filepath.Join(dir, dirName))
		return err == nil
	}))
	fsys := &vfs.FS{Fault: opts.Internal.Fault}
	x = &Index{dir: filepath.Join(opts.Dirs[home], dirName), keep: opts.Keep, faults: fsys, log: cmp.Or(opts.Logger, slog.Default())}
	if x.lock, err = fsys.LockDir(x.dir, lockName); err != nil {
		return nil, s, err
	}
	if err := x.open(fsys); err != nil {
		return nil, s, errors.Join(fmt.Errorf("%s: %w", x.dir, err), x.lock.Close())
	}
	return x, x.db.Load().summary, nil
}

func (x *Index) open(fsys *vfs.FS) error {
	text, _ := os.ReadFile(filepath.Join(x.dir, codec.FormatFile))
	_, _, err := codec.Index.Check(text)
	switch {
	case errors.Is(err, codec.ErrNewer):
		return err
	case err == nil || len(x.files()) == 0:
		err = x.start(pebblefs.Default, fsys)
	}
	if err != nil && (x.keep || errors.Is(err, fs.ErrPermission)) {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	switch {
	case errors.Is(err, errNoWrites): // and there is nothing to read
	case err != nil:
		x.log.Warn("the index is damaged or out of date; starting with an empty cache", "dir", x.dir, "error", err)
		err = x.Reset()
	case x.db.Load().readOnly.Load():
		x.log.Warn("cannot write the index; serving what is cached, and will keep trying", "dir", x.dir, "remedy", "free space on its disk")
	default:
		err = x.mark()
	}
	if err != nil {
		x.log.Error("cannot write the index; until there is room, what is cached will not outlive a restart", "dir", x.dir, "error", err,
			"remedy", "free space on its disk")
		x.SetTrusted(false)
		if x.db.Load() == nil {
			return x.start(pebblefs.NewMem(), new(vfs.FS))
		}
	}
	return nil
}

func (x *Index) files() (paths []string) {
	entries, _ := os.ReadDir(x.dir)
	for _, entry := range entries {
		if pebbleName.MatchString(entry.Name()) {
			paths = append(paths, filepath.Join(x.dir, entry.Name()))
		}
	}
	return paths
}

func (x *Index) mark() error {
	path, line := filepath.Join(x.dir, codec.FormatFile), codec.Index.Line()
	if text, _ := os.ReadFile(path); string(text) == line {
		return nil
	}
	return os.WriteFile(path, []byte(line), 0o600)
}

// SetTrusted with false has the next start clear the index, and needs no free
// space. With true it undoes that, for an index that has caught up.
func (x *Index) SetTrusted(trusted bool) {
	if !trusted {
		_ = os.Remove(filepath.Join(x.dir, codec.FormatFile))
	} else if d := x.db.Load(); d.broken() == nil && d.base == pebblefs.Default {
		_ = x.mark()
	}
}

func (x *Index) start(base pebblefs.FS, fsys *vfs.FS) error {
	d, err := openDatabase(x.dir, base, fsys, x.log)
	if err == nil {
		x.db.Store(d)
	}
	return err
}

// Reset replaces an index that has broken with an empty one.
func (x *Index) Reset() error {
	x.SetTrusted(false)
	if d := x.db.Load(); d != nil {
		_ = d.close()
	}
	for _, name := range x.files() {
		_ = os.Remove(name)
	}
	if err := x.start(pebblefs.Default, x.faults); err != nil {
		return err
	}
	return x.mark()
}

// ReadOnly reports whether the index was opened on a full disk, and [Index.Writable] has not found room since.
func (x *Index) ReadOnly() bool { return x.db.Load().readOnly.Load() }

// CanMoveToDisk reports whether the index is in memory for want of room, and [Index.Reset] would now find some.
func (x *Index) CanMoveToDisk() bool {
	d := x.db.Load()
	return d.base != pebblefs.Default && d.broken() == nil && d.hasRoom()
}

// Writable reports whether [Index.Apply] may be called. An index that was opened on a full disk
// can only be read, until a call of this finds room. Calls must not overlap.
func (x *Index) Writable() bool {
	d := x.db.Load()
	if !d.readOnly.Load() || d.broken() != nil {
		return true
	}
	d.resume()
	if d.readOnly.Load() {
		return false
	}
	x.log.Info("the index can be written again")
	if _, err := os.Stat(filepath.Join(x.dir, codec.FormatFile)); err == nil { // else it is not trusted
		_ = x.mark()
	}
	return true
}

// Abandon makes writes that are waiting out a bad disk give up, and with them the index.
func (x *Index) Abandon() { x.db.Load().abandon() }

// Close closes the index.
func (x *Index) Close() error {
	if err := errors.Join(x.db.Load().close(), x.db.Load().broken()); err != nil && !x.keep && !errors.Is(err, ErrAbandoned) {
		x.SetTrusted(false)
		x.log.Warn("the index was not closed cleanly; the next start will be cold", "error", err)
	}
	return x.lock.Close()
}
