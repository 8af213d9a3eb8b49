package commit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tiercache/tiercache/internal/tiers"
	"github.com/tiercache/tiercache/internal/upload"
	"github.com/tiercache/tiercache/internal/workingset"
	"github.com/tiercache/tiercache/remote"
)

// parallel is how many small requests a shard makes at once.
const parallel = 16

// Commit stores the next generation, which has the named files.
func (s *Shard) Commit(ctx context.Context, names []string, metadata []byte) (*workingset.Manifest, error) {
	if err := upload.Writable(s.origin); err != nil {
		return nil, err
	}
	if len(metadata) > workingset.MaxMetadata {
		return nil, fmt.Errorf("%w: %d bytes of metadata, over the limit of 64 KiB", fs.ErrInvalid, len(metadata))
	}
	ctx, leave, err := s.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	if err := s.checkHead(ctx, s.generation()); err != nil {
		return nil, err
	}
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	doomed, err := s.doomed(ctx, names)
	if err != nil {
		return nil, err
	}
	m := s.newManifest(s.generation() + 1)
	m.Metadata = slices.Clone(metadata)
	if m.Files, err = s.statAll(ctx, names); err != nil {
		return nil, err
	}
	for _, f := range m.Files {
		if old, ok := doomed[f.Key]; ok && sameUpload(old, f.Object) {
			return nil, fmt.Errorf("%w: only older commits name %s, so it may be deleting that; commit once without it first", ErrConflict, f.Key)
		}
	}
	s.addWorkingSet(m)
	data, err := m.Encode()
	if err != nil {
		return nil, err
	}
	if err = s.Uploader.Put(ctx, s.target(commitName(m.Generation)), data); errors.Is(err, fs.ErrExist) {
		return nil, conflict(m.Generation)
	} else if err != nil {
		return nil, err
	}
	// The generation may have been taken, and pruned, since the check above.
	if err := s.checkHead(ctx, m.Generation); errors.Is(err, ErrConflict) {
		return nil, errors.Join(err, s.origin.Delete(ctx, s.target(commitName(m.Generation)).Key, s.counters))
	} else if err != nil {
		return nil, err
	}
	s.advance(m, data, true)
	return s.head, nil
}

func conflict(generation int64) error {
	return fmt.Errorf("%w: generation %d exists; recover it before committing", ErrConflict, generation)
}

func (s *Shard) newManifest(generation int64) *workingset.Manifest {
	return &workingset.Manifest{Generation: generation, Created: time.Now().UTC(), Nonce: rand.Uint64(), BlockSize: s.Table.BlockSize()}
}

// checkHead guards against a generation that is free only because it has been
// pruned. Pruning goes oldest first, so while the head exists, the next cannot
// have been. Otherwise there must be none after ours.
func (s *Shard) checkHead(ctx context.Context, ours int64) error {
	if s.head != nil {
		if _, err := s.origin.Stat(ctx, s.target(commitName(s.head.Generation)).Key, s.counters); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	all, err := s.generations(ctx)
	if err == nil && all != nil && all[len(all)-1] > ours {
		return conflict(all[len(all)-1])
	}
	return err
}

// statAll asks the origin for each file, whatever the cache believes.
func (s *Shard) statAll(ctx context.Context, names []string) ([]workingset.ManifestFile, error) {
	files := make([]workingset.ManifestFile, len(names))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for i, name := range names {
		g.Go(func() error {
			obj, err := s.origin.Stat(ctx, path.Join(s.prefix, name), s.counters)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			obj.Key = name
			files[i].Object = obj
			return nil
		})
	}
	return files, g.Wait()
}

// addWorkingSet fills in the blocks of m's files that this node has.
func (s *Shard) addWorkingSet(m *workingset.Manifest) {
	s.Lifecycle.Tick()
	room := workingset.MaxBlocks
	var saved []tiers.SavedBlock
	for i := range m.Files {
		f := &m.Files[i]
		e := s.open(f.Key)
		if e == nil {
			continue
		}
		for _, leaf := range e.Whole().Leaves {
			saved = e.SaveLeaf(saved[:0], leaf)
			s.Lifecycle.DescribeBlocks(saved)
			for _, b := range saved {
				if !b.Read.IsZero() && room > 0 && e.Object().SameVersion(f.Object) {
					f.Blocks = append(f.Blocks, workingset.HotBlock{Index: uint32(b.Index), Heat: workingset.HeatOf(b, m.Created)})
					room--
				}
			}
		}
		e.Close()
	}
}

// SaveWorkingSet stores the working set of every file of the shard that is
// cached, and deletes the sets saved before it.
func (s *Shard) SaveWorkingSet(ctx context.Context) error {
	if err := errors.Join(upload.Writable(s.origin), s.Table.AwaitReady(ctx)); err != nil {
		return err
	}
	if err := s.lock(ctx); err != nil {
		return err
	}
	defer s.unlock()
	m := s.newManifest(s.generation())
	for _, e := range s.Table.Within(tiers.Name{Origin: s.origin.Name(), Key: s.prefix}) {
		f := workingset.ManifestFile{Object: e.Object()}
		f.Key = strings.TrimPrefix(f.Key, s.prefix+"/")
		m.Files = append(m.Files, f)
	}
	s.addWorkingSet(m)
	m.Files = slices.DeleteFunc(m.Files, func(f workingset.ManifestFile) bool { return f.Blocks == nil })
	data, err := m.Encode()
	if err != nil {
		return err
	}
	older, err := s.list(ctx, setsDir)
	if err != nil {
		return err
	}
	// The number after the newest, and not the time, so that clocks need not agree.
	sequence := int64(1)
	if last := lastSet(older, m.Generation); last != "" {
		sequence, _ = strconv.ParseInt(path.Base(last)[21:], 10, 64)
		sequence++
	}
	t := s.target(fmt.Sprintf("%s/%020d-%020d", setsDir, m.Generation, sequence))
	if err := s.Uploader.Put(ctx, t, data); errors.Is(err, fs.ErrExist) {
		return nil // another reader has just saved one, which is as good
	} else if err != nil {
		return err
	}
	for _, obj := range older {
		if obj.Key < t.Key && setName.MatchString(path.Base(obj.Key)) {
			err = errors.Join(err, s.origin.Delete(ctx, obj.Key, s.counters))
		}
	}
	return err
}

var setName = regexp.MustCompile(`^\d{20}-\d{20}$`)

// lastSet returns the name of the newest of sets that belongs to generation, or "".
func lastSet(sets []remote.Object, generation int64) string {
	for _, obj := range slices.Backward(sets) {
		if base := path.Base(obj.Key); setName.MatchString(base) && base[:20] == fmt.Sprintf("%020d", generation) {
			return setsDir + "/" + base
		}
	}
	return ""
}
