package commit

import (
	"maps"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/internal/stored"
	"github.com/tiercache/tiercache/workingset"
)

// depart takes in that files may no longer be the shard's. The cache lets go of them once nothing here uses them.
func (s *Shard) depart(files ...workingset.File) {
	for _, f := range files {
		s.shed(f.Key)
	}
}

// Shed tries again to let go of the departed files that were open.
func (s *Shard) Shed() {
	s.shedJoined()
	if s.engaged() && s.Table.Ready() {
		s.strays.Do(s.findStrays)
	}
	s.mu.Lock()
	keys := slices.Collect(maps.Keys(s.mu.departed))
	clear(s.mu.departed)
	s.mu.Unlock()
	for _, key := range keys {
		s.shed(key)
	}
}

func (s *Shard) engaged() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.engaged
}

// findStrays notes the files of primaries that were cached before the start. Which of them had departed has not been saved.
func (s *Shard) findStrays() {
	entries := s.Table.Within(s.fileName(stored.Dir))
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range entries {
		s.mu.departed[s.relative(e.Name().Key)] = struct{}{}
	}
}

// relative returns a key of the origin as one in the shard.
func (s *Shard) relative(key string) string { return strings.TrimPrefix(key, s.prefix+"/") }

// shed drops the file with that key from the cache, with its pin, unless something here names it or has it open.
func (s *Shard) shed(key string) {
	if s.named(key) { // then it will depart again
		return
	}
	e := s.open(key)
	if e == nil {
		return
	}
	defer e.Close()
	_, unique := stored.Slot(key)
	switch status := e.Status(); {
	case status.Committed || (!unique && !status.Outdated): // a plain file that the origin has confirmed is anybody's to use
	case e.Shared():
		s.mu.Lock()
		defer s.mu.Unlock()
		s.mu.departed[key] = struct{}{}
	default:
		s.Unpin(e.Name())
		s.origin.Forget(e.Name().Key)
	}
}

// named reports whether the head, an open snapshot or the primary has a file with that key.
func (s *Shard) named(key string) bool {
	s.mu.Lock()
	_, found := workingset.Find(s.mu.head.files(), key)
	for snapshot := range s.mu.snapshots {
		_, has := workingset.Find(snapshot.Files, key)
		found = found || has
	}
	primary := s.mu.primary
	s.mu.Unlock()
	return found || primary.mayCommit(key)
}
