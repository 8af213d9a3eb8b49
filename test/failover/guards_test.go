package failover_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

var tryGuards = flag.Bool("guards", false, "take each guard out of the protocol in turn, and check that a test then fails")

// A guard is code in a file of the engine, and what stands there without it.
type guard struct{ name, file, with, without string }

var guards = []guard{
	{"a new file's version is checked", "commit/files.go", "!obj.SameVersion(*c.Object)", "false"},
	{"a pruned version is remembered", "commit/prune.go", "p.notePruned(files)", ""},
	{"a written version is remembered", "commit/files.go", "s.target(key).Key); ok {", "s.target(key).Key); ok && false {"},
	{"a commit heeds notices", "commit/files.go", "return n.threatens(obj, s.Uploader.GuardsDeletes(s.origin))", "return false"},
	{"the board is read after the manifest is created", "commit/commit.go", "|| after.top != parent.id()", ""},
	{"the parent is looked for after that", "commit/commit.go", "|| !parentStays", "|| (!parentStays && false)"},
	{"files are checked again after a deletion", "commit/commit.go", "!after.quietSince(before)", "!after.quietSince(before) && false"},
	{"a writer heeds a rival's verdict", "commit/commit.go", "return after, won, err\n}", "return after, err == nil, err\n}"},
	{"an ancestor has taken effect", "commit/commit.go", "case victor == l.ID:", "case false:"},
	{"doubt is recorded", "commit/commit.go", "s.setDoubt(l.ID)", ""},
	{"doubt is loaded", "commit/shard.go", "s.doubt = doubt", "_ = doubt"},
	{"a failed commit's ID is not used again", "commit/commit.go", "s.inRun = false // this", "// this"},
	{"a commit in doubt is withdrawn", "commit/newest.go", "(err == nil && l.generation() < id.Generation)", "false"},
	{"a judge checks the files", "commit/newest.go", "candidatesOf(l, base)", "nil"},
	{"a fallback is to an ancestor", "commit/newest.go", "top.Ancestor(g) == l.ID", "g < top.Generation"},
	{"a broken parent is not trusted", "commit/files.go", "broken := b.broken[parent.id()]", "broken := false"},
	{"a judge checks the parent", "commit/newest.go", "l.Generation == base.generation()+1 && l.parent() == base.id()", "true"},
	{"a judge reads the board anew", "commit/newest.go", "s.checkFiles(ctx, now,", "s.checkFiles(ctx, b,"},
	{"a deletion leaves a trace", "commit/notice.go", "if begun {\n\t\tif _, traceErr", "if false {\n\t\tif _, traceErr"},
	{"a notice outlasts a delete in doubt", "commit/notice.go", "return deleted, err // so the notice", "// so the notice"},
	{"Remove spares the newest commit", "commit/remove.go", "has(newest.files(), obj) &&", "false &&"},
	{"Remove means one version", "commit/remove.go", "known && !obj.SameVersion(meant)", "known && !obj.SameVersion(meant) && false"},
	{"retention spares what is named again", "commit/prune.go", "return !c.frees(p.ledger.files[key])", "return false"},
	{"collection spares what has been committed since", "commit/collect.go", "|| p.ledger.files[key].generation > 0", ""},
	{"a delete is conditional", "origin/calls.go", "store.(remote.VersionDeleter); ok {", "store.(remote.VersionDeleter); ok && false {"},
}

// primaryGuards are those of primaries, leases and collection. The simulation itself must fail without each.
var primaryGuards = []guard{
	{"a writer heeds a fence", "commit/commit.go", "|| after.fences(l.Term)", ""},
	{"a judge heeds a fence", "commit/newest.go", "&& !now.fences(l.Term)", ""},
	{"a takeover refuses what is on its way", "commit/acquire.go", "err == nil && len(open) == 0", "err == nil"},
	{"a takeover heeds a verdict that came first", "commit/acquire.go", "return open[i], b, false, nil", "return base, b, false, nil"},
	{"a commit waits for its uploads", "commit/primary.go", "if err := p.awaitUploads(ctx, files); err != nil {", "if err := ctx.Err(); err != nil {"},
	{"a restored file is checked", "commit/primary.go", "inherited || !f.restored", "true"},
	{"retention heeds leases", "commit/prune.go", "c.hold(&p.ledger, l.generation)", ""},
	{"leases are read after the notice", "commit/prune.go", "err := p.spare(ctx, c, b.now())", "var err error"},
	{"a snapshot is checked after its lease", "commit/snapshot.go", "if lease != nil || before.top != l.ID {", "if false {"},
	{"collection heeds a fence", "commit/prune.go", "case b.fences(p.from.term):", "case false:"},
	{"collection spares what is being committed", "commit/primary.go", "p.mu.attempted[f.Key] = true", ""},
}

var (
	scripted  = []string{"-test.skip=Simulation|Processes|Guard"}
	simulated = []string{"-test.run=Simulation", "-seeds=2000"}
)

var caught = regexp.MustCompile(`seed \d+|--- FAIL: \w+`)

// TestEveryGuardIsNeeded tests the tests.
func TestEveryGuardIsNeeded(t *testing.T) {
	for _, g := range slices.Concat(primaryGuards, guards) {
		path := filepath.Join(kit.Root(), "internal", "engine", g.file)
		source, err := os.ReadFile(path)
		kit.Check(t, err)
		if bytes.Count(source, []byte(g.with)) != 1 {
			t.Fatalf("%s no longer has %q, once", g.file, g.with)
		}
		if *tryGuards {
			tries := [][]string{scripted, simulated}
			if slices.Contains(primaryGuards, g) {
				tries = [][]string{simulated}
			}
			t.Run(g.name, func(t *testing.T) {
				wantFailure(t, path, bytes.Replace(source, []byte(g.with), []byte(g.without), 1), tries...)
			})
		}
	}
}

// wantFailure builds this package's tests with source in place of the file at path, and runs them with each of tries until one fails.
func wantFailure(t *testing.T, path string, source []byte, tries ...[]string) {
	dir := t.TempDir()
	overlay, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{path: filepath.Join(dir, "changed.go")}})
	kit.Check(t, err)
	kit.WriteFile(t, filepath.Join(dir, "changed.go"), source)
	kit.WriteFile(t, filepath.Join(dir, "overlay"), overlay)
	program := filepath.Join(dir, "tests")
	if out, err := exec.Command("go", "test", "-c", "-vet=off", "-overlay", filepath.Join(dir, "overlay"), "-o", program).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, args := range tries {
		if out, err := exec.Command(program, append(args, "-test.failfast", "-test.timeout=5m")...).CombinedOutput(); err != nil {
			t.Logf("caught: %s", bytes.Join(caught.FindAll(out, 2), []byte(", ")))
			return
		}
	}
	t.Error("no test fails without it")
}
