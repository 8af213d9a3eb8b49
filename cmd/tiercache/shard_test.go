package main

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestShardCommitsExportAndRestore(t *testing.T) {
	ctx, origin, out := t.Context(), t.TempDir(), filepath.Join(t.TempDir(), "out")
	cfg := policies.Default()
	cfg.Dirs, cfg.Origins["o"] = []string{t.TempDir()}, policies.Origin{URL: "file://" + origin, Writable: true}
	c, err := tiercache.Open(cfg, tiercache.WithLogger(kit.Quiet))
	kit.Check(t, err)
	defer c.Close()
	shard, err := c.Shard("o", "s")
	kit.Check(t, err)
	p, err := shard.Acquire(ctx)
	kit.Check(t, err)
	for _, data := range []string{"first", "second"} {
		w, err := p.Create(ctx, "tmp")
		kit.Check(t, err)
		_, err = io.WriteString(w, data)
		kit.Check(t, errors.Join(err, w.Close(), p.Rename(ctx, "tmp", "dir/f")))
		_, err = p.Commit(ctx, tiercache.WithMetadata([]byte(data)))
		kit.Check(t, err)
	}

	run := func(want string, args ...string) {
		t.Helper()
		text, _ := exec.Command("tiercache", append([]string{"shard", "--origin", "o=" + origin}, args...)...).CombinedOutput()
		if !regexp.MustCompile(want).Match(text) {
			t.Errorf("%v printed %q, want %q", args, text, want)
		}
	}
	run(`(?s)\n1 .* 5 B +first\n2 .* second\n$`, "commits", "o/s")
	run(`"generation":2,"files":\["dir/f"\]`, "commits", "--json", "o/s")
	run("has no commits", "commits", "o/other")
	run("no commit of generation 7", "restore", "o/s", "7")
	_, err = p.Commit(ctx) // a restore that failed has fenced nobody
	kit.Check(t, err)
	run("restored generation 1 as generation 4", "restore", "o/s", "1")
	run("exported generation 4: 1 files", "export", "o/s", out)
	run("is not empty", "export", "--generation", "2", "o/s", out)
	if data, err := os.ReadFile(filepath.Join(out, "dir/f")); string(data) != "first" {
		t.Errorf("the export has %q: %v", data, err)
	}
	if _, err := p.Commit(ctx); !errors.Is(err, tiercache.ErrCommitConflict) {
		t.Errorf("the old primary's commit gives %v", err)
	}
}
