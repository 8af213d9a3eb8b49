package xroot

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/xrootx"
)

// A file is open on one connection.
type file struct {
	content
	path  string // origin/key
	info  xrootx.Info
	users sync.WaitGroup // added to under files.mu, while it is in there
}

// content is an [*engine.File], which is one version, or an [*upload].
type content interface {
	Size() int64
	Cached(off, n int64) bool
	WriteRange(ctx context.Context, w io.Writer, off, n int64) (int64, error)
	ReadRanges(ctx context.Context, ranges []fetch.Range) error
	// Close drops an upload that has not been stored.
	Close() error
}

type files struct {
	mu   sync.Mutex
	open map[xrootx.Handle]*file
	last xrootx.Handle
	// opening counts the opens under way.
	opening int
	uploads atomic.Int32
}

func (fs *files) add(f *file) (xrootx.Handle, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if len(fs.open) >= maxHandles {
		return 0, xrootx.Errorf(xrootx.NoMemory, "a connection has at most %d open files", maxHandles)
	} else if fs.open == nil {
		fs.open = map[xrootx.Handle]*file{}
	}
	for fs.last++; fs.open[fs.last] != nil; {
		fs.last++
	}
	fs.open[fs.last] = f
	return fs.last, nil
}

// closeAll comes after the last request.
func (fs *files) closeAll() {
	var closing sync.WaitGroup // an upload's may take a request
	for _, f := range fs.open {
		if _, writing := f.content.(*upload); writing {
			closing.Go(func() { _ = f.Close() })
		} else {
			_ = f.Close()
		}
	}
	closing.Wait()
}

func (r *request) borrowFiles() {
	r.files.mu.Lock()
	defer r.files.mu.Unlock()
	borrow := func(h xrootx.Handle) {
		if f := r.files.open[h]; f != nil && r.borrowed[h] == nil {
			if r.borrowed == nil {
				r.borrowed = map[xrootx.Handle]*file{}
			}
			r.borrowed[h] = f
			f.users.Add(1)
		}
	}
	switch {
	case r.Code == xrootx.Open:
		r.files.opening++
	case r.Code == xrootx.Read, r.Code == xrootx.Write, r.Code == xrootx.Sync, r.Code == xrootx.Truncate && len(r.Data) == 0:
		borrow(r.Params.Extent().Handle)
	case r.Code == xrootx.Stat && len(r.Data) == 0:
		borrow(xrootx.Handle(r.Params.Uint32(12)))
	case (r.Code == xrootx.ReadV || r.Code == xrootx.WriteV) && len(r.Data)%xrootx.ElementSize == 0:
		for element := range slices.Chunk(r.Data, xrootx.ElementSize) {
			borrow(xrootx.ParseElement(element).Handle)
		}
	}
}

func (r *request) returnFiles() {
	for _, f := range r.borrowed {
		f.users.Done()
	}
	if r.Code == xrootx.Open {
		r.files.mu.Lock()
		r.files.opening--
		r.files.mu.Unlock()
		r.windDown()
	}
}

var errNotOpen = xrootx.Errorf(xrootx.FileNotOpen, "the handle names no open file")

func (r *request) close() error {
	h := xrootx.Handle(r.Params.Uint32(0))
	r.files.mu.Lock()
	f := r.files.open[h]
	delete(r.files.open, h)
	r.files.mu.Unlock()
	if f == nil {
		return errNotOpen
	}
	r.record.Path = f.path
	f.users.Wait()
	var err error
	if u, writing := f.content.(*upload); writing {
		r.record.Size, err = new(u.Size()), u.store(r.ctx)
	}
	_ = f.Close()
	r.windDown()
	if err != nil {
		return err
	}
	return r.reply(nil)
}

func (r *request) open() error {
	ctx, options := r.ctx, r.Params.Uint16(2)
	var fresh versions.Freshness
	if options&xrootx.OpenWrites != 0 {
		return r.create(options)
	} else if options&xrootx.OpenRefresh != 0 {
		fresh = versions.Current
	}
	path, t, err := r.targetFor(issuer.Read, xrootx.Text(r.Data))
	if err != nil {
		return err
	}
	defer t.Done()
	if r.takesURLs {
		if url := r.node.Shed(ctx, t, r.claim, true); url != "" {
			r.record.Status = int(xrootx.Redirect)
			return r.send(r.Stream, xrootx.Redirect, xrootx.Numbered(-1, url))
		}
	}
	opened, err := t.OpenValidated(ctx, engine.OpenOptions{Freshness: fresh})
	if err != nil {
		return r.orDirectory(path, err)
	}
	r.record.Size = new(opened.Size())
	return r.opened(&file{content: opened, path: path, info: fileInfo(path, opened.Handle().Entry().Object())}, options)
}

// opened gives f a handle, and answers the open.
func (r *request) opened(f *file, options uint16) error {
	h, err := r.files.add(f)
	if err != nil {
		_ = f.Close()
		return err
	}
	reply := binary.BigEndian.AppendUint32(nil, uint32(h))
	if options&(xrootx.OpenRetStat|xrootx.OpenCompress) != 0 {
		reply = append(reply, make([]byte, 8)...) // it is not compressed
	}
	if options&xrootx.OpenRetStat != 0 {
		reply = append(f.info.Append(reply), 0)
	}
	return r.reply(reply)
}

var errIsDirectory = xrootx.Errorf(xrootx.IsDirectory, "it is a directory")

// orDirectory returns err, the failure to open path, unless that is a directory.
func (r *request) orDirectory(path string, err error) error {
	if tree, dir, dirErr := r.node.Directory(path); errors.Is(err, fs.ErrNotExist) && dirErr == nil && tree.IsDir(r.ctx, dir, true) == nil {
		return errIsDirectory
	}
	return err
}
