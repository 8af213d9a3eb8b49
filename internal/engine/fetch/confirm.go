package fetch

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// SmallFile is the size up to which a file is taken to be read whole, if at all.
	SmallFile = 1 << 20
	// justNow is how old a confirmation may be for a change since to count as one during the read.
	justNow = policies.Duration(time.Second)
)

// Confirm fails with [remote.ErrChanged] if h's version is not all here, and is gone
// from the origin. It is for a caller that cannot open the file again once it has begun
// to read. If nothing is here, it begins the download, and so costs no request of its own.
func (h *File) Confirm(ctx context.Context) error {
	s, size, key := h.entry.Status(), h.size(), h.entry.Name().Key
	if s.Missing == 0 {
		return nil
	} else if size <= SmallFile {
		h.Hint(0, size) // one reply is of one version
	}
	if s.Missing == size {
		_, err := h.ReadAt(ctx, make([]byte, 1), 0)
		return err
	}
	if s.Committed || h.origin.Revalidate(key) == policies.Never || Within(justNow, s.Validated) {
		return nil
	}
	err := h.origin.briefly(ctx, func(ctx context.Context) error {
		e, err := h.origin.lookUp(ctx, key, &opener{counters: h.counters}, trust{period: justNow}, false)
		if err != nil {
			return err
		}
		if e.Close(); e != h.entry {
			return remote.ErrChanged
		}
		return nil
	})
	if errors.Is(err, remote.ErrChanged) || Definite(err) {
		return err
	}
	return context.Cause(ctx) // what is here can be read without the origin
}

// Bare reports whether the headers of h's version have yet to be seen.
func (h *File) Bare() bool { return h.entry.Status().Bare }

// Describe asks the origin for the headers of a version that is bare. A file
// that is all here waits for that no longer than an open would.
func (h *File) Describe(ctx context.Context) error {
	if !h.Bare() || !h.entry.Reopen() { // h may have been closed
		return nil
	}
	defer h.entry.Close()
	if h.entry.Status().Missing > 0 {
		return h.describe(ctx)
	}
	_ = h.origin.briefly(ctx, h.describe)
	return nil
}

func (h *File) describe(ctx context.Context) error {
	obj, err := h.origin.Stat(ctx, h.entry.Name().Key, h.counters)
	if err == nil && obj.SameVersion(h.object()) {
		h.dress(obj)
	} else if err == nil || errors.Is(err, fs.ErrNotExist) {
		h.retire()
		return remote.ErrChanged
	}
	return err
}

// dress takes the description of a bare version from a reply.
func (h *File) dress(obj remote.Object) {
	if h.entry != nil && h.Bare() && h.entry.Reopen() {
		h.entry.Amend(obj)
		h.entry.Mark(func(m *tiers.Marks) { m.Bare = false })
		h.entry.Close()
	}
}

// retire takes in that the origin no longer has h's version.
func (h *File) retire() {
	if h.entry.Status().Current {
		h.origin.Doubt(h.entry.Name().Key)
	}
	h.entry.Retire()
}
