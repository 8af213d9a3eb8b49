package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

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
	manifests, _ := filepath.Glob(filepath.Join(origin, "s/.tiercache/commits/*"))
	for _, path := range manifests { // so that retention has long been due
		kit.Check(t, os.Chtimes(path, time.Unix(1e9, 0), time.Unix(1e9, 0)))
	}
	config := filepath.Join(t.TempDir(), "config")
	kit.WriteFile(t, config, fmt.Appendf(nil, `{origins: {o: {url: "file://%s", writable: true}},
  tier3: {stale_commit_retention: 1ms}, rules: [{match: "o/**", stale_commit_retention: 1ms}]}`, origin))
	run("restored generation 1 as generation 4", "restore", "--config", config, "o/s", "1")
	run(`(?s)\n1 .*\n2 .*\n3 .*\n4 `, "commits", "o/s")
	run("exported generation 4: 1 files", "export", "o/s", out)
	run("is not empty", "export", "--generation", "2", "o/s", out)
	if data, err := os.ReadFile(filepath.Join(out, "dir/f")); string(data) != "first" {
		t.Errorf("the export has %q: %v", data, err)
	}
	if _, err := p.Commit(ctx); !errors.Is(err, tiercache.ErrCommitConflict) {
		t.Errorf("the old primary's commit gives %v", err)
	}
}
