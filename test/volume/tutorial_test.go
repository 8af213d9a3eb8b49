package volume_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// step matches a block of commands, and the block after it that has what they print, if they print anything.
var step = regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?")

// TestTutorial types the page into one shell. Only the ports differ, and the watermarks, since this disk may be nearly full.
// In what is printed, "…" stands for any text on a line.
func TestTutorial(t *testing.T) {
	kit.NeedFUSE(t)
	kit.Program(t, "aws", "apt-get install awscli")
	kit.Program(t, "curl", "apt-get install curl")
	server := kit.Program(t, "versitygw", "run make bin/versitygw")
	page, err := os.ReadFile(filepath.Join(kit.Root(), "docs/tutorial.md"))
	kit.Check(t, err)
	here := strings.NewReplacer("127.0.0.1:7070", kit.FreeAddress(t), "127.0.0.1:8480", kit.FreeAddress(t),
		"\ntier3:", "\nadmission: {watermarks: {low: 3MiB, high: 2MiB, flood: 1MiB}}\ntier3:")
	steps := step.FindAllStringSubmatch(here.Replace(string(page)), -1)
	if len(steps) < 7 {
		t.Fatalf("the page has only %d blocks of commands", len(steps))
	}
	var script strings.Builder
	for _, s := range steps {
		script.WriteString(s[1] + "printf '\\f'\n")
	}

	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-c", script.String())
	shell.Dir, shell.SysProcAttr = t.TempDir(), &syscall.SysProcAttr{Setpgid: true}
	shell.Env = append(os.Environ(), "PATH="+filepath.Dir(command)+":"+filepath.Dir(server)+":"+os.Getenv("PATH"))
	shell.Cancel = func() error { return syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) }
	out, err := shell.CombinedOutput()
	for _, mount := range []string{"a", "b", "c"} {
		if exec.Command("fusermount3", "-uz", filepath.Join(shell.Dir, mount)).Run() == nil {
			t.Errorf("%s was still mounted", mount)
		}
	}
	printed := strings.Split(string(out), "\f")
	for i, s := range steps[:min(len(steps), len(printed))] {
		if want := strings.ReplaceAll(regexp.QuoteMeta(s[2]), "…", ".*"); !regexp.MustCompile(`^` + want + `$`).MatchString(printed[i]) {
			t.Errorf("%sprinted\n%swant\n%s", s[1], printed[i], s[2])
		}
	}
	if err != nil {
		t.Errorf("the shell ended in block %d: %v", len(printed), err)
	}
	logs, _ := filepath.Glob(filepath.Join(shell.Dir, "*.log"))
	for _, path := range logs {
		if said, _ := os.ReadFile(path); t.Failed() || strings.Contains(string(said), "DATA RACE") {
			t.Errorf("%s:\n%s", filepath.Base(path), said)
		}
	}
}
