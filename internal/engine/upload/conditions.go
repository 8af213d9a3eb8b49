package upload

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// ErrUncertain marks the failure of a request that may have taken effect, or may yet.
var ErrUncertain = errors.New("the outcome is unknown")

func unconditional(o *versions.Origin) bool { return o.Config().ConditionalWrites == "off" }

// Prove finds out, once for each origin, whether it refuses to create an object
// that exists. It leaves a small one at t. An origin that does not is logged,
// and one that rejects the condition is an error.
func (u *Uploader) Prove(ctx context.Context, t Target) error {
	u.mu.Lock()
	_, known := u.mu.refuses[t.Origin]
	u.mu.Unlock()
	if known || unconditional(t.Origin) {
		return nil
	}
	var err error
	for tries := 0; tries < 2 && err == nil; tries++ {
		_, err = u.put(remote.WithCreation(ctx, remote.Strict), t, []byte(rand.Text()))
	}
	switch {
	case errors.Is(err, errors.ErrUnsupported):
		return fmt.Errorf("origin %s rejects conditional writes, which keep two writers apart; if each shard has only one, "+
			"set origins.%[1]s.conditional_writes: off: %w", t.Origin.Name(), err)
	case err == nil:
		u.Logger.Warn("the origin ignores conditional writes, so a second writer of a shard would lose data", "origin", t.Origin.Name(),
			"remedy", "make sure that each shard has one writer, and set conditional_writes: off")
	case !errors.Is(err, fs.ErrExist):
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.mu.refuses[t.Origin] = err != nil
	return nil
}

// Unguarded returns the origins that were found to ignore conditions, but for
// those whose operator vouches for a single writer.
func (u *Uploader) Unguarded() (names []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for o, refuses := range u.mu.refuses {
		if !refuses && !unconditional(o) {
			names = append(names, o.Name())
		}
	}
	slices.Sort(names)
	return names
}

// Put creates a small object that is not a file of the cache, such as a
// manifest. Its error matches [ErrUncertain] unless the origin has refused it.
func (u *Uploader) Put(ctx context.Context, t Target, data []byte) (remote.Object, error) {
	u.mu.Lock()
	refuses := u.mu.refuses[t.Origin]
	u.mu.Unlock()
	if refuses {
		ctx = remote.WithCreation(ctx, remote.Strict)
	}
	return u.put(ctx, t, data)
}

func (u *Uploader) put(ctx context.Context, t Target, data []byte) (remote.Object, error) {
	up := u.newUpload(t, bytes.NewReader(data))
	obj, err := up.putWhole(ctx, int64(len(data)))
	if err != nil && up.mayHaveLanded && (ctx.Err() != nil || !retry.Answered(err)) {
		err = fmt.Errorf("%w: %w", ErrUncertain, err)
	}
	obj.Key = t.Key
	return workingset.Portable(obj), err
}
