package upload

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
	"github.com/tiercache/tiercache/workingset"
)

// An upload takes one local file to the origin, and takes its checksums on the way.
type upload struct {
	Target
	u   *Uploader
	src io.ReaderAt

	ripe chan struct{} // a part may be worth sending
	// stopEarly waits for the parts under way, or until its context ends.
	stopEarly func(context.Context)

	// beginning is held while record is read or set.
	beginning sync.Mutex
	record    *workingset.Upload // of the multipart upload, if one was begun

	// doubt is set once a request to create the object has failed in a way
	// that leaves open whether it did.
	doubt bool

	mu    sync.Mutex
	size  int64
	parts []*part
}

func (u *Uploader) newUpload(t Target, src io.ReaderAt) *upload {
	return &upload{Target: t, u: u, src: src, ripe: make(chan struct{}, 1), stopEarly: func(context.Context) {}}
}

// finish sends what the origin lacks, and creates the object. Nothing may be
// written from its first call on.
func (up *upload) finish(ctx context.Context) (obj remote.Object, err error) {
	up.stopEarly(ctx)
	store, multipart := up.Origin.Store().(remote.Multipart)
	if !multipart || up.size <= firstPartSize {
		var sums errgroup.Group
		sums.Go(func() error { return up.eachUnsent(ctx, up.sumPart) })
		obj, err = up.putWhole(ctx, up.size)
		if sumErr := sums.Wait(); err == nil && sumErr != nil {
			up.parts = nil // it is at the origin, but cannot be cached
		}
		return obj, err
	}
	for again := true; ; again = false {
		if err = up.eachUnsent(ctx, up.sendPart); err == nil {
			obj, err = up.complete(ctx, store)
		}
		if err == nil || (!errors.Is(err, fs.ErrNotExist) && !errors.Is(err, remote.ErrRejected)) {
			return obj, err
		}
		// The origin has dropped the upload, or does not agree about its parts.
		up.abort()
		if !again {
			return obj, fmt.Errorf("the origin refused the upload: %s", err.Error())
		}
	}
}

func (up *upload) eachUnsent(ctx context.Context, do func(context.Context, int) error) error {
	up.mu.Lock()
	var unsent []int
	for i := range up.partsLocked() {
		if !up.sentLocked(i) {
			unsent = append(unsent, i)
		}
	}
	up.mu.Unlock()
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(finalWorkers)
	for _, i := range unsent {
		g.Go(func() error { return do(ctx, i) })
	}
	return g.Wait()
}

// sumPart is sendPart for a file that goes in one piece.
func (up *upload) sumPart(ctx context.Context, i int) error {
	return up.withPart(ctx, i, func(*io.SectionReader) (remote.Part, error) { return remote.Part{}, nil })
}

func (up *upload) sendPart(ctx context.Context, i int) error {
	return up.withPart(ctx, i, func(body *io.SectionReader) (receipt remote.Part, err error) {
		store := up.Origin.Store().(remote.Multipart)
		id, err := up.begin(ctx, store)
		if err != nil {
			return receipt, err
		}
		err = up.send(ctx, body, body.Size(), func(ctx context.Context, body *io.SectionReader) (err error) {
			receipt, err = store.PutPart(ctx, up.Key, id, i+1, body)
			return err
		})
		return receipt, err
	})
}

// withPart takes the checksums of part i, calls send with it, and records both.
func (up *upload) withPart(ctx context.Context, i int, send func(*io.SectionReader) (remote.Part, error)) error {
	off, size := partBounds(i)
	up.mu.Lock()
	p := up.parts[i]
	writes, body := p.writes, io.NewSectionReader(up.src, off, min(size, up.size-off))
	p.unsent, p.sentLength = 0, 0 // a failure may still replace what the origin has
	up.mu.Unlock()

	var receipt remote.Part
	sums, err := sumsOf(ctx, body)
	if err == nil {
		receipt, err = send(body)
	}

	up.mu.Lock()
	defer up.mu.Unlock()
	if p.sending = false; err == nil {
		p.sentWrites, p.sentLength, p.receipt, p.sums = writes, body.Size(), receipt, sums
	}
	return err
}

func sumsOf(ctx context.Context, r *io.SectionReader) (sums []uint32, err error) {
	buf := make([]byte, min(8*tiers.ChunkSize, r.Size()))
	for off := int64(0); off < r.Size(); off += int64(len(buf)) {
		p := buf[:min(int64(len(buf)), r.Size()-off)]
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if n, err := r.ReadAt(p, off); errors.Is(err, errRotten) {
			return nil, err
		} else if n < len(p) {
			return nil, fmt.Errorf("cannot read the local file back: %s", err.Error())
		}
		sums = tiers.AppendSums(sums, p)
	}
	return sums, nil
}

// sums returns the checksums of the whole file, once it is finished.
func (up *upload) sums() (all []uint32) {
	for _, p := range up.parts {
		all = append(all, p.sums...)
	}
	return all
}

// begin returns the id of the multipart upload, which it starts if need be. The
// journal hears of it first, so that no crash can leave it behind unknown.
func (up *upload) begin(ctx context.Context, store remote.Multipart) (string, error) {
	up.beginning.Lock()
	defer up.beginning.Unlock()
	if up.record != nil && up.record.ID != "" {
		return up.record.ID, nil
	}
	unsure := up.record != nil
	if !unsure {
		up.record = &workingset.Upload{Name: up.name(), Token: rand.Text()}
		up.journal(true)
		_ = up.u.Journal.Sync()
	}
	err := up.Origin.Do(ctx, up.Counters, func(ctx context.Context) (err error) {
		if unsure { // an attempt that failed may have begun one
			_ = store.AbortUpload(ctx, up.Key, "")
		}
		unsure = true
		up.record.ID, err = store.BeginUpload(ctx, up.Key)
		return err
	})
	up.journal(true)
	_ = up.u.Journal.Sync()
	return up.record.ID, err
}

func (up *upload) journal(open bool) {
	record := *up.record
	up.u.Journal.Edit(func(b *workingset.Batch) { b.SetUpload(record, open) })
}

func (up *upload) complete(ctx context.Context, store remote.Multipart) (remote.Object, error) {
	var receipts []remote.Part
	for _, p := range up.parts {
		receipts = append(receipts, p.receipt)
	}
	obj, err := up.create(ctx, nil, up.size, func(ctx context.Context, _ *io.SectionReader) (remote.Object, error) {
		return store.CompleteUpload(ctx, up.Key, up.record.ID, receipts)
	})
	switch {
	case err != nil:
	case up.doubt: // it may have been an earlier upload that made the object
		up.u.discard(context.WithoutCancel(ctx), litter{Upload: *up.record})
	default:
		up.journal(false)
	}
	return obj, err
}

func (up *upload) putWhole(ctx context.Context, size int64) (remote.Object, error) {
	return up.create(ctx, io.NewSectionReader(up.src, 0, size), size, func(ctx context.Context, body *io.SectionReader) (remote.Object, error) {
		return up.Origin.Store().Put(ctx, up.Key, body)
	})
}

// create sends the request that makes the object appear. If that is refused
// after an attempt whose outcome is unknown, the object may be our own.
func (up *upload) create(ctx context.Context, body *io.SectionReader, size int64,
	request func(context.Context, *io.SectionReader) (remote.Object, error),
) (obj remote.Object, err error) {
	if unconditional(up.Origin) {
		ctx = httpx.WithCreation(ctx, httpx.Unconditional)
	}
	err = up.send(ctx, body, size, func(ctx context.Context, body *io.SectionReader) (err error) {
		obj, err = request(ctx, body)
		up.doubt = up.doubt || (err != nil && !retry.Final(err))
		return err
	})
	if !up.doubt || (!errors.Is(err, fs.ErrExist) && !errors.Is(err, fs.ErrNotExist)) {
		return obj, err
	}
	obj, checkErr := up.Origin.Stat(ctx, up.Key, up.Counters)
	if checkErr == nil && obj.Size != size {
		checkErr = fs.ErrExist
	} else if checkErr == nil {
		checkErr = up.Origin.Stream(ctx, &comparer{src: up.src}, obj, up.Counters)
	}
	return obj, checkErr
}

// A comparer fails with fs.ErrExist when what is written to it differs from src.
type comparer struct {
	src io.ReaderAt
	off int64
}

func (c *comparer) Write(p []byte) (int, error) {
	ours := make([]byte, len(p))
	if n, err := c.src.ReadAt(ours, c.off); n < len(p) {
		return 0, err
	}
	if !slices.Equal(ours, p) {
		return 0, fs.ErrExist
	}
	c.off += int64(len(p))
	return len(p), nil
}

// abort drops the parts that the origin has. The upload can start again after it.
func (up *upload) abort() {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	up.stopEarly(now)
	if up.record != nil {
		up.u.discard(context.Background(), litter{Upload: *up.record})
		up.record = nil
	}
	for _, p := range up.parts {
		p.sentLength = 0
	}
}
