package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/upload"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/workingset"
)

const setsDir = Dir + "/workingsets"

// addWorkingSet fills in the blocks of m's files that this node has, and those that have not come back to it yet.
func (s *Shard) addWorkingSet(m *workingset.Manifest) {
	room, owed := workingset.MaxBlocks, s.owed()
	for i := range m.Files {
		f := &m.Files[i]
		var blocks []workingset.Block
		if e := s.open(f.Key); e != nil {
			if e.Object().SameVersion(f.Object) {
				blocks = s.Lifecycle.WorkingSet(e)
			}
			e.Close()
		}
		blocks = append(blocks, blocksIn(owed, f.Object)...)
		slices.SortFunc(blocks, func(a, b workingset.Block) int { return cmp.Or(cmp.Compare(a.Index, b.Index), b.Rank()-a.Rank()) })
		blocks = slices.CompactFunc(blocks, func(a, b workingset.Block) bool { return a.Index == b.Index })
		f.Blocks = blocks[:min(len(blocks), room)]
		room -= len(f.Blocks)
	}
}

// SaveWorkingSet stores the working set of every file of the shard that is
// cached, and deletes the sets saved before it.
func (s *Shard) SaveWorkingSet(ctx context.Context) error {
	if err := errors.Join(upload.Writable(s.origin), s.Table.AwaitReady(ctx)); err != nil {
		return err
	}
	ctx, leave, err := s.enter(ctx, s.turn)
	if err != nil {
		return err
	}
	defer leave()
	head, m := s.standing().head, s.newManifest()
	m.Generation = head.generation()
	for _, e := range s.Table.Within(s.name()) {
		f := workingset.File{Object: e.Object()}
		f.Key = s.relative(f.Key)
		m.Files = append(m.Files, f)
	}
	s.addWorkingSet(m)
	m.Files = slices.DeleteFunc(m.Files, func(f workingset.File) bool { return len(f.Blocks) == 0 })
	data, err := m.Encode()
	if err != nil {
		return err
	}
	older, err := s.list(ctx, setsDir)
	if err != nil {
		return err
	}
	// The number after the newest, and not the time, so that clocks need not agree.
	number := int64(1)
	if last := lastSet(older, m.Generation); last != "" {
		number, _ = strconv.ParseInt(last[21:], 10, 64)
		number++
	}
	name := fmt.Sprintf("%020d-%020d", m.Generation, number)
	// If either exists, another reader has just saved a set, which is as good.
	if _, err := s.Uploader.Put(ctx, s.target(path.Join(setsDir, name)), data); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if _, err := s.Uploader.Put(ctx, s.target(path.Join(boardDir, savedPrefix+name)), []byte("saved\n")); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if s.warmed.commit == head.id() {
		s.warmed.set = name
	}
	b, err := s.board(ctx)
	for _, obj := range append(b.saved, older...) {
		if other := setOf(obj); other != "" && other < name {
			err = errors.Join(err, s.origin.Delete(ctx, obj.Key, s.counters))
		}
	}
	return err
}

var setName = regexp.MustCompile(`^\d{20}-\d{20}$`)

// setOf returns the name of the set that obj is or announces, or "".
func setOf(obj remote.Object) string {
	return setName.FindString(strings.TrimPrefix(path.Base(obj.Key), savedPrefix))
}

// lastSet returns the name of the newest of sets that belongs to generation, or "".
func lastSet(sets []remote.Object, generation int64) string {
	for _, obj := range slices.Backward(sets) {
		if name := setOf(obj); strings.HasPrefix(name, fmt.Sprintf("%020d-", generation)) {
			return name
		}
	}
	return ""
}

// savedSet returns a working set, or nil: one that cannot be read costs only warmth.
func (s *Shard) savedSet(ctx context.Context, name string, generation int64) *workingset.Manifest {
	set, err := s.read(ctx, path.Join(setsDir, name), generation, link{})
	if err != nil {
		s.Logger.Warn("cannot read the saved working set", "shard", s.name().String(), "error", err)
	}
	for _, f := range set.files() {
		f.Key = path.Join(s.prefix, f.Key)
		s.origin.Suggest(f.Object, s.counters)
	}
	return set.Manifest
}
