package testkit

import (
	"context"
	"io"

	"github.com/tiercache/tiercache/remote"
)

// Zeros is an origin whose every file is Size zeros, and an endless reader of them.
type Zeros struct {
	remote.Store
	Size int64
}

// Stat implements [remote.Store].
func (z Zeros) Stat(context.Context, string) (remote.Object, error) {
	return remote.Object{Size: z.Size, ETag: `"1"`}, nil
}

// Get implements [remote.Store].
func (z Zeros) Get(_ context.Context, _ remote.Object, _, n int64) (io.ReadCloser, error) {
	return io.NopCloser(io.LimitReader(z, n)), nil
}

func (Zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
