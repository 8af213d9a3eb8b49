package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// A file is what one of a primary's names stands for. Primary.mu guards it.
type file struct {
	// File has its key, and its name as the alias. It has its version too, unless one of the next two is set.
	workingset.File
	writer   *upload.Writer  // set until it is closed
	pending  *upload.Pending // set from then until a commit finds it uploaded
	restored bool            // it comes from a snapshot
}

// version returns that of f, which is closed, with its key in the shard.
func (f *file) version() remote.Object {
	if f.pending == nil {
		return f.Object
	}
	version := f.pending.Version()
	version.Key = f.Key
	return version
}

func (p *Primary) addLocked(name string, f *file) {
	f.Alias = name
	p.mu.files[name] = f
	for _, object := range f.Stored() {
		p.mu.keys[object.Key] = true
	}
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		p.mu.dirs[dir]++
	}
}

func (p *Primary) unlinkLocked(name string) {
	for _, object := range p.mu.files[name].Stored() {
		delete(p.mu.keys, object.Key)
	}
	delete(p.mu.files, name)
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		p.mu.dirs[dir]--
		if p.mu.dirs[dir] == 0 {
			delete(p.mu.dirs, dir)
		}
	}
}

// Names must fit any file system, and keys any bucket beside its origin's prefix.
const maxElement, maxKey = 255, 900

// checkPlaceLocked returns nil if a directory could have a file of that name beside the others.
func (p *Primary) checkPlaceLocked(name string) error {
	if slices.ContainsFunc(strings.Split(name, "/"), func(element string) bool { return len(element) > maxElement }) {
		return fmt.Errorf("%w: an element of a name has at most %d bytes", fs.ErrInvalid, maxElement)
	} else if p.mu.dirs[name] > 0 {
		return fmt.Errorf("%w: %w", fs.ErrExist, syscall.EISDIR)
	}
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		if p.mu.files[dir] != nil {
			return fmt.Errorf("%w: %s is a file: %w", fs.ErrInvalid, dir, syscall.ENOTDIR)
		}
	}
	return nil
}

// dropLocked takes a name away. It returns what to do once the lock has been released.
func (p *Primary) dropLocked(name string) (clearUp func()) {
	f := p.mu.files[name]
	if f == nil {
		return func() {}
	}
	p.unlinkLocked(name)
	if f.pending != nil {
		p.mu.removed = append(slices.DeleteFunc(p.mu.removed, (*upload.Pending).Ended), f.pending)
		if !p.mu.attempted[f.Key] {
			f.pending.Abandon()
		}
	}
	objects, writer := f.Stored(), f.writer
	return func() {
		if writer != nil {
			_ = writer.Abort()
		}
		p.s.depart(objects...)
	}
}

// change runs edit under the lock, unless p has ended, and then what that returns.
func (p *Primary) change(edit func() (clearUp func(), err error)) error {
	p.mu.Lock()
	var clearUp func()
	err := p.errLocked()
	if err == nil {
		clearUp, err = edit()
	}
	p.mu.Unlock()
	if clearUp != nil {
		clearUp()
	}
	return err
}

// A Writer is a primary's new file. Its Close makes no request.
type Writer struct {
	*upload.Writer
	p    *Primary
	file *file
	key  string
}

// Create begins a file, once the backlog of uploads allows.
func (p *Primary) Create(ctx context.Context, name string, keep upload.Keep) (*Writer, error) {
	ctx, done := retry.WithOwner(ctx, p.life)
	defer done(nil)
	key, err := p.newKey(name)
	if err == nil {
		err = p.s.Uploader.AwaitBacklog(ctx)
	}
	if err != nil {
		return nil, err
	}
	return p.create(ctx, name, key, keep)
}

func (p *Primary) create(ctx context.Context, name, key string, keep upload.Keep) (*Writer, error) {
	f := &file{File: workingset.File{Object: remote.Object{Key: key}}}
	w, err := p.s.Uploader.Create(ctx, p.s.target(key), keep)
	if err != nil {
		return nil, err
	}
	f.writer = w
	if err := p.addNew(name, f); err != nil {
		return nil, errors.Join(err, w.Abort())
	}
	return &Writer{w, p, f, key}, nil
}

// newKey returns one for a file of that name, if that is free now.
func (p *Primary) newKey(name string) (string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	key, err := p.nextKeyLocked(name)
	return key, cmp.Or(err, p.checkFreeLocked(name))
}

func (p *Primary) nextKeyLocked(name string) (string, error) {
	p.mu.serial++
	key := stored.Key(p.term.String(), p.mu.serial, name)
	if over := len(p.s.target(key).Key) - maxKey; over > 0 {
		return "", fmt.Errorf("%w: the name is %d bytes too long for its key", fs.ErrInvalid, over)
	}
	return key, nil
}

func (p *Primary) addNew(name string, f *file) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	err := p.checkFreeLocked(name)
	if err == nil {
		p.addLocked(name, f)
	}
	return err
}

func (p *Primary) checkFreeLocked(name string) error {
	if err := p.errLocked(); err != nil {
		return err
	} else if p.mu.files[name] != nil {
		return fs.ErrExist
	}
	return p.checkPlaceLocked(name)
}

// isOpenLocked reports whether w has been neither closed nor aborted, and still has a name.
func (w *Writer) isOpenLocked() bool { return w.file.writer != nil && w.p.mu.keys[w.file.Key] }

// Open reports whether the writer can still be used.
func (w *Writer) Open() bool {
	w.p.mu.Lock()
	defer w.p.mu.Unlock()
	return w.isOpenLocked()
}

// Close makes the file one of the primary's, and begins its upload.
func (w *Writer) Close(context.Context) error {
	return w.p.change(func() (func(), error) {
		if !w.isOpenLocked() {
			return nil, fs.ErrClosed
		}
		pending, err := w.CloseBehind()
		if err == nil {
			w.file.writer, w.file.pending, w.file.Written = nil, pending, time.Now().UTC()
		}
		return nil, err
	})
}

// Abort drops the file, unless a Close has succeeded.
func (w *Writer) Abort() error {
	w.p.mu.Lock()
	clearUp := func() {}
	if w.isOpenLocked() {
		clearUp = w.p.dropLocked(w.file.Alias)
	}
	w.p.mu.Unlock()
	clearUp()
	return nil
}

// Entry returns a closed file, and its entry with a handle. It works after p has been fenced.
func (p *Primary) Entry(name string) (workingset.File, *tiers.Entry, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := p.mu.files[name]
	switch {
	case p.life.Err() != nil:
		return workingset.File{}, nil, p.errLocked()
	case f == nil:
		return workingset.File{}, nil, fs.ErrNotExist
	case f.writer != nil:
		return workingset.File{}, nil, fmt.Errorf("%w (its Writer has not been closed)", fs.ErrNotExist)
	}
	current := f.File
	current.Object = f.version()
	return current, p.s.Entry(current), nil
}

// Rename gives a file, which may still be being written, another name. A file that had it is removed.
func (p *Primary) Rename(from, to string) error {
	return p.change(func() (clearUp func(), err error) {
		f := p.mu.files[from]
		if f == nil {
			return nil, fs.ErrNotExist
		} else if err := p.checkPlaceLocked(to); err != nil {
			return nil, err
		} else if from != to {
			clearUp = p.dropLocked(to)
			p.unlinkLocked(from)
			p.addLocked(to, f)
		}
		return clearUp, nil
	})
}

// Remove takes a file out of the next commit.
func (p *Primary) Remove(name string) error {
	return p.change(func() (func(), error) { return p.dropLocked(name), nil })
}

// List returns the names of the closed files, sorted.
func (p *Primary) List() (names []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for name, f := range p.mu.files {
		if f.writer == nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Restore puts the files of a snapshot in place of all that p has.
func (p *Primary) Restore(from *Snapshot) error {
	if from.s.name() != p.s.name() {
		return fmt.Errorf("%w: the snapshot is of %v", fs.ErrInvalid, from.s.name())
	} else if from.closed.Load() {
		return fmt.Errorf("the snapshot: %w", fs.ErrClosed)
	}
	return p.change(func() (func(), error) {
		var clearUps []func()
		for name := range p.mu.files {
			clearUps = append(clearUps, p.dropLocked(name))
		}
		for name, f := range from.files {
			p.addLocked(name, &file{File: f, restored: true})
		}
		p.mu.made = from.Dirs
		return func() {
			for _, clearUp := range clearUps {
				clearUp()
			}
		}, nil
	})
}
