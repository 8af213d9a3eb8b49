package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/objstorage/remote"

	"github.com/tiercache/tiercache"
)

// storage gives pebble a shard as its remote.Storage.
type storage struct{ shard *tiercache.Shard }

func (s storage) ReadObject(ctx context.Context, name string) (remote.ObjectReader, int64, error) {
	f, err := s.shard.Open(ctx, name)
	if err != nil {
		return nil, 0, err
	}
	return reader{f}, f.Size(), nil
}

type reader struct{ *tiercache.File }

func (r reader) ReadAt(ctx context.Context, p []byte, off int64) error {
	_, err := r.ReadAtContext(ctx, p, off)
	return err
}

// CreateObject replaces an object that exists, as pebble expects and Create never does.
func (s storage) CreateObject(name string) (io.WriteCloser, error) {
	w, err := s.shard.Create(context.Background(), name)
	if errors.Is(err, fs.ErrExist) {
		if err = s.Delete(name); err == nil {
			w, err = s.shard.Create(context.Background(), name)
		}
	}
	if err != nil {
		return nil, err
	}
	return writer{w}, nil
}

type writer struct{ *tiercache.Writer }

// Close gives up on failure, since pebble will not call it again.
func (w writer) Close() error { return errors.Join(w.Writer.Close(), w.Abort()) }

func (s storage) List(prefix, delimiter string) (names []string, err error) {
	all, err := s.shard.List(context.Background())
	for _, name := range all {
		if name, ok := strings.CutPrefix(name, prefix); ok {
			if delimiter != "" {
				name, _, _ = strings.Cut(name, delimiter)
			}
			names = append(names, name)
		}
	}
	return slices.Compact(names), err
}

func (s storage) Size(name string) (int64, error) {
	info, err := s.shard.Stat(context.Background(), name)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (s storage) Delete(name string) error     { return s.shard.Remove(context.Background(), name) }
func (storage) IsNotExistError(err error) bool { return errors.Is(err, fs.ErrNotExist) }
func (storage) Close() error                   { return nil }
