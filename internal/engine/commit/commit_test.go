package commit_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/internal/engine/enginetest"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote/dirstore"
)

// These tests take one step at a time. test/failover interleaves the requests.

type node struct {
	*commit.Shard
	t      *testing.T
	engine *enginetest.Engine
}

func newNode(t *testing.T, origin string) node {
	e := enginetest.Open(t, t.TempDir(), dirstore.New(origin))
	n := node{e.NewShard(e.Origin, e.Counters), t, e}
	t.Cleanup(n.CancelWarming)
	return n
}

// commit writes a file, and commits it alone.
func (n node) commit(name string) error {
	kit.Check(n.t, n.engine.Write(n.t.Context(), name, []byte(name)))
	_, err := n.Commit(n.t.Context(), []string{name}, nil)
	return err
}

func TestADeposedWriterNeitherCommitsNorDeletes(t *testing.T) {
	origin := t.TempDir()
	a, b := newNode(t, origin), newNode(t, origin)
	if _, err := b.Recover(t.Context()); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a shard with no commit gave %v", err)
	}
	kit.Check(t, a.commit("first"))
	_, err := b.Recover(t.Context())
	kit.Check(t, err)
	kit.Check(t, b.commit("second"))
	if err := a.commit("late"); !errors.Is(err, commit.ErrConflict) {
		t.Errorf("a commit on an old head gave %v", err)
	}
	if err := a.Remove(t.Context(), "second"); err == nil {
		t.Error("a file of the newest commit was removed")
	}
	kit.Check(t, a.Remove(t.Context(), "late"))
	if m, err := a.Recover(t.Context()); err != nil || m.Generation != 2 || m.Files[0].Key != "second" {
		t.Errorf("recovered %+v, %v", m, err)
	}
}

func TestACommitNamesOnlyWhatWasWritten(t *testing.T) {
	origin := t.TempDir()
	n := newNode(t, origin)
	kit.Check(t, n.engine.Write(t.Context(), "f", []byte("ours")))
	kit.WriteFile(t, filepath.Join(origin, "f"), []byte("a rival's"))
	if _, err := n.Commit(t.Context(), []string{"f"}, nil); !errors.Is(err, commit.ErrConflict) {
		t.Errorf("a commit of a replaced file gave %v", err)
	}
}

func TestRetentionLeavesTheNewestCommitAndASmallBoard(t *testing.T) {
	origin := t.TempDir()
	n := newNode(t, origin)
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		kit.Check(t, n.commit(name))
	}
	pruned, err := n.Prune(t.Context(), policies.Immediately, false)
	kit.Check(t, err)
	if !slices.Equal(pruned.Files, []string{"a", "b", "c", "d"}) || len(pruned.Generations) != 4 {
		t.Errorf("pruned %+v", pruned)
	}
	if board, err := os.ReadDir(filepath.Join(origin, commit.Dir, "board")); err != nil || len(board) > 3 {
		t.Errorf("the board has %v, %v", board, err)
	}
	if m, err := newNode(t, origin).Recover(t.Context()); err != nil || m.Generation != 5 {
		t.Errorf("recovered %+v, %v", m, err)
	}
}
