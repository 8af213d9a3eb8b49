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
	"github.com/tiercache/tiercache/workingset"
)

var errNoMultipart = errors.New("the origin cannot take this file in parts")

// An upload takes one local file to the origin.
type upload struct {
	Target
	u   *Uploader
	src io.ReaderAt

	turn chan struct{} // has a token while a part is sent to a store that takes one at a time
	ripe chan struct{} // a part may be worth sending
	// stopEarly waits for the parts under way, or until its context ends.
	stopEarly func(context.Context)

	// beginning is held while record or sendWhole is read or set.
	beginning sync.Mutex
	record    *workingset.Upload // of the multipart upload, if one was begun
	sendWhole bool               // set once the store has declined one

	// mayHaveLanded is set once a request to create the object has failed in a way
	// that leaves open whether it did.
	mayHaveLanded bool

	mu    sync.Mutex
	size  int64
	parts []*part
}

func (u *Uploader) newUpload(t Target, src io.ReaderAt) *upload {
	return &upload{Target: t, u: u, src: src, turn: make(chan struct{}, 1), ripe: make(chan struct{}, 1), stopEarly: func(context.Context) {}}
}

// finish sends what the origin lacks, and creates the object. Nothing may be
// written from its first call on.
func (up *upload) finish(ctx context.Context) (obj remote.Object, err error) {
	store, multipart := up.Origin.Store().(remote.Multipart)
	if !multipart || up.size <= firstPartSize {
		up.stopEarly(ctx)
		return up.putWhole(ctx, up.size)
	}
	// The rest goes while the parts under way end. Any of those that fails, or was written meanwhile, is sent after that.
	var rest errgroup.Group
	rest.Go(func() error { return up.sendUnsent(ctx) })
	up.stopEarly(ctx)
	err = rest.Wait()
	for tries := 1; ; tries, err = tries+1, nil {
		if err == nil {
			err = up.sendUnsent(ctx)
		}
		if err == nil {
			obj, err = up.complete(ctx, store)
		}
		if errors.Is(err, errNoMultipart) {
			return up.putWhole(ctx, up.size)
		} else if err == nil || (!errors.Is(err, fs.ErrNotExist) && !errors.Is(err, remote.ErrRejected)) {
			return obj, err
		}
		// The origin has dropped the upload, wants it begun again, or does not agree about its parts.
		up.abort()
		if tries == 3 {
			return obj, fmt.Errorf("the origin refused the upload: %s", err.Error())
		}
	}
}

// sendUnsent sends the parts that the origin lacks, except those that are under way.
func (up *upload) sendUnsent(ctx context.Context) error {
	up.mu.Lock()
	var unsent []int
	for i, p := range up.partsLocked() {
		if !p.sending && !up.sentLocked(i) {
			p.sending, unsent = true, append(unsent, i)
		}
	}
	up.mu.Unlock()
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(finalWorkers)
	for _, i := range unsent {
		g.Go(func() error { return up.sendPart(ctx, i) })
	}
	return g.Wait()
}

// sendPart sends part i, and records how it was when that began.
func (up *upload) sendPart(ctx context.Context, i int) error {
	if _, serial := up.Origin.Store().(remote.SerialMultipart); serial {
		up.turn <- struct{}{} // whatever ends ctx also ends the part that has it
		defer func() { <-up.turn }()
	}
	off, size := partBounds(i)
	up.mu.Lock()
	p := up.parts[i]
	writes, body := p.writes, io.NewSectionReader(up.src, off, min(size, up.size-off))
	p.unsent, p.sentLength = 0, 0 // a failure may still replace what the origin has
	up.mu.Unlock()

	var receipt remote.Part
	store := up.Origin.Store().(remote.Multipart)
	id, err := up.begin(ctx, store)
	if err == nil {
		err = up.send(ctx, body, body.Size(), func(ctx context.Context, body *io.SectionReader) (err error) {
			receipt, err = store.PutPart(ctx, up.Key, id, i+1, body)
			return err
		})
	}

	up.mu.Lock()
	defer up.mu.Unlock()
	p.sending = false
	if err == nil {
		p.sentWrites, p.sentLength, p.receipt = writes, body.Size(), receipt
	}
	return err
}

// begin returns the id of the multipart upload, which it starts if need be. The
// journal hears of it first, so that no crash can leave it behind unknown.
func (up *upload) begin(ctx context.Context, store remote.Multipart) (string, error) {
	up.beginning.Lock()
	defer up.beginning.Unlock()
	if up.record != nil && up.record.ID != "" {
		return up.record.ID, nil
	} else if up.sendWhole {
		return "", errNoMultipart
	}
	unsure := up.record != nil
	if !unsure {
		up.record = &workingset.Upload{Name: up.name(), Token: rand.Text()}
		up.journal(true)
		_ = up.u.Journal.Sync()
	}
	err := up.Origin.Do(ctx, up.Counters, func(ctx context.Context) (err error) {
		if unsure { // an attempt that failed may have begun one
			_ = store.AbortUpload(up.Counters.CountCall(ctx), up.Key, "")
		}
		unsure = true
		up.record.ID, err = store.BeginUpload(up.creating(ctx), up.Key)
		if errors.Is(err, errors.ErrUnsupported) {
			up.sendWhole, err = true, nil
		}
		return err
	})
	if up.sendWhole {
		up.journal(false)
		up.record = nil
		return "", errNoMultipart
	}
	up.journal(true)
	_ = up.u.Journal.Sync()
	return up.record.ID, err
}

func (up *upload) journal(open bool) {
	record := *up.record
	record.Ended = !open
	up.u.Journal.Edit(func(b *workingset.Batch) { b.Uploads = append(b.Uploads, record) })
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
	case up.mayHaveLanded: // it may have been an earlier upload that made the object
		up.u.discard(context.WithoutCancel(ctx), litter{Upload: *up.record, counters: up.Counters})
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

// creating returns the context of the requests that lead to the object.
func (up *upload) creating(ctx context.Context) context.Context {
	if unconditional(up.Origin) {
		return remote.WithCreation(ctx, remote.Unconditional)
	}
	return ctx
}

// create sends the request that makes the object appear. If that is refused
// after an attempt whose outcome is unknown, the object may be our own.
func (up *upload) create(ctx context.Context, body *io.SectionReader, size int64,
	request func(context.Context, *io.SectionReader) (remote.Object, error),
) (obj remote.Object, err error) {
	ctx = up.creating(ctx)
	err = up.send(ctx, body, size, func(ctx context.Context, body *io.SectionReader) (err error) {
		obj, err = request(ctx, body)
		up.mayHaveLanded = up.mayHaveLanded || (err != nil && (ctx.Err() != nil || !retry.Final(err)))
		return err
	})
	up.mayHaveLanded = up.mayHaveLanded || errors.Is(err, httpx.ErrOtherETag)
	if !up.mayHaveLanded || (!errors.Is(err, fs.ErrExist) && !errors.Is(err, fs.ErrNotExist)) {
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
		up.u.discard(context.Background(), litter{Upload: *up.record, counters: up.Counters})
		up.record = nil
	}
	for _, p := range up.parts {
		p.sentLength = 0
	}
}
