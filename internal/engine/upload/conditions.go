package upload

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/engine/versions"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

// ErrUncertain marks the failure of a request that may have taken effect, or may yet.
var ErrUncertain = errors.New("the outcome is unknown")

func unconditional(o *versions.Origin) bool { return o.Config().ConditionalWrites == "off" }

// ProofPrefix begins the name of the object with which an origin is tried. Query engines pass over names that begin with a dot.
const ProofPrefix = ".tiercache-proof-"

// A proof is what an origin has been seen to do with conditions.
type proof struct {
	// refusal is nil if it refuses to create an object that exists.
	refusal error
	// guardsDeletes is set if it refuses to delete another version than the one that is named.
	guardsDeletes bool
}

// Prove returns an error unless the origin keeps two writers of one name apart, or the operator vouches
// that there is one. It finds that out once for each origin, with a small object beside t that it deletes again.
func (u *Uploader) Prove(ctx context.Context, t Target) error {
	if unconditional(t.Origin) {
		return nil
	}
	u.mu.Lock()
	if u.mu.proving[t.Origin] == nil {
		u.mu.proving[t.Origin] = make(chan struct{}, 1)
	}
	proving := u.mu.proving[t.Origin]
	u.mu.Unlock()
	select {
	case proving <- struct{}{}:
		defer func() { <-proving }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	p, known := u.proofOf(t.Origin)
	if known {
		return p.refusal
	}
	t.Key = path.Join(path.Dir(t.Key), ProofPrefix+rand.Text())
	p, err := u.try(ctx, t)
	if err != nil {
		return err
	}
	if p.refusal != nil {
		u.Logger.Warn("creates and commits are refused, since a second writer would lose data", "error", p.refusal)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.mu.proofs[t.Origin] = p
	return p.refusal
}

func (u *Uploader) proofOf(o *versions.Origin) (p proof, known bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	p, known = u.mu.proofs[o]
	return p, known
}

// try creates t twice, and then deletes it.
func (u *Uploader) try(ctx context.Context, t Target) (p proof, err error) {
	refuse := func(how string) proof {
		return proof{refusal: fmt.Errorf("%w: origin %s %s conditional writes, which keep two writers apart; if each name and each shard "+
			"has only one, set origins.%[2]s.conditional_writes: off", errors.ErrUnsupported, t.Origin.Name(), how)}
	}
	strict := remote.WithCreation(ctx, remote.Strict)
	obj, err := u.put(strict, t, []byte(rand.Text()))
	if errors.Is(err, errors.ErrUnsupported) {
		return refuse("rejects"), nil
	} else if err != nil && !errors.Is(err, ErrUncertain) {
		return p, err
	}
	defer func() {
		if !p.guardsDeletes {
			brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
			defer cancel()
			_ = t.Origin.Delete(brief, t.Key, t.Counters) // a writer need not be allowed to delete
		}
	}()
	if err != nil {
		return p, err
	}
	switch _, err = u.put(strict, t, []byte(rand.Text())); {
	case err == nil:
		p = refuse("ignores")
	case errors.Is(err, errors.ErrUnsupported):
		p, err = refuse("rejects"), nil
	case errors.Is(err, fs.ErrExist):
		p.guardsDeletes, err = deletesOnlyThat(ctx, t, obj), nil
	}
	return p, err
}

// deletesOnlyThat reports whether the store has refused to delete obj as another version, and has then deleted it as itself.
func deletesOnlyThat(ctx context.Context, t Target, obj remote.Object) bool {
	store, ok := t.Origin.Store().(remote.VersionDeleter)
	deleteAs := func(version remote.Object) error {
		return t.Origin.Do(ctx, t.Counters, func(ctx context.Context) error { return store.DeleteVersion(ctx, version) })
	}
	other := remote.Object{Key: obj.Key, Size: obj.Size + 1, ETag: `"` + strings.Repeat("0", 32) + `"`}
	return ok && errors.Is(deleteAs(other), remote.ErrChanged) && deleteAs(obj) == nil
}

// GuardsDeletes reports whether o has been proven to delete only the version that is named.
func (u *Uploader) GuardsDeletes(o *versions.Origin) bool {
	p, _ := u.proofOf(o)
	return p.guardsDeletes
}

// Unguarded returns the origins that were found to ignore or reject conditions, but for
// those whose operator vouches for a single writer.
func (u *Uploader) Unguarded() (names []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for o, p := range u.mu.proofs {
		if p.refusal != nil && !unconditional(o) {
			names = append(names, o.Name())
		}
	}
	slices.Sort(names)
	return names
}

// Put creates a small object that is not a file of the cache, such as a
// manifest. Its error matches [ErrUncertain] unless the origin has refused it.
func (u *Uploader) Put(ctx context.Context, t Target, data []byte) (remote.Object, error) {
	if p, known := u.proofOf(t.Origin); known && p.refusal == nil {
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
