package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/blugelabs/bluge/index"
	segment "github.com/blugelabs/bluge_segment_api"

	"github.com/tiercache/tiercache"
)

// A directory is an [index.Directory] on a primary, or for reading on a snapshot.
type directory struct {
	ctx     context.Context
	primary *tiercache.Primary
	names   func() []string
	open    func(context.Context, string) (*tiercache.File, error)
}

func onPrimary(ctx context.Context, p *tiercache.Primary) func() index.Directory {
	return func() index.Directory { return directory{ctx, p, p.List, p.Open} }
}

func onSnapshot(ctx context.Context, s *tiercache.Snapshot) func() index.Directory {
	return func() index.Directory { return directory{ctx, nil, func() []string { return s.Commit.Files }, s.Open} }
}

func name(kind string, id uint64) string { return fmt.Sprintf("%012x%s", id, kind) }

func (d directory) List(kind string) (ids []uint64, _ error) {
	for _, name := range slices.Backward(d.names()) {
		if id, err := strconv.ParseUint(strings.TrimSuffix(name, kind), 16, 64); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// Load gives a view, since Bluge wants all of a file in one piece.
func (d directory) Load(kind string, id uint64) (*segment.Data, io.Closer, error) {
	f, err := d.open(d.ctx, name(kind, id))
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	v, err := f.View(d.ctx, 0, f.Size())
	return segment.NewDataBytes(v.Bytes()), release{v}, err
}

type release struct{ tiercache.View }

func (r release) Close() error {
	r.Release()
	return nil
}

// Persist commits after each of Bluge's snapshot files, which name the segments of the index.
func (d directory) Persist(kind string, id uint64, from index.WriterTo, cancel chan struct{}) error {
	if err := d.Remove(kind, id); err != nil { // Bluge writes over what a crash has left
		return err
	}
	w, err := d.primary.Create(d.ctx, name(kind, id))
	if err != nil {
		return err
	}
	defer w.Abort()
	if _, err = from.WriteTo(w, cancel); err == nil {
		err = w.Close()
	}
	if err == nil && kind == index.ItemKindSnapshot {
		_, err = d.primary.Commit(d.ctx)
	}
	return err
}

func (d directory) Remove(kind string, id uint64) error {
	return d.primary.Remove(d.ctx, name(kind, id))
}

func (d directory) Stats() (files, bytes uint64) { return uint64(len(d.names())), 0 }

// Acquiring the shard has done what these are for.
func (directory) Setup(bool) error { return nil }
func (directory) Sync() error      { return nil }
func (directory) Lock() error      { return nil }
func (directory) Unlock() error    { return nil }
