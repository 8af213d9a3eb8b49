package main

import (
	"errors"
	"fmt"
	"go/build"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"tiercache": main})
}

// TestScripts runs the commands as an operator would. In a script, $ADDR is a
// free address, and there are more commands:
//
//	listening ADDRESS    waits for a server
//	awaits FILE REGEXP   waits for a file to match
//	atmost FIELD N       checks a number in the JSON just printed
//	get URL              prints the status and the body
//	exits CODE ARGS...   runs tiercache, and checks its exit code
func TestScripts(t *testing.T) { runScripts(t, "testdata/script") }

func runScripts(t *testing.T, dir string) {
	testscript.Run(t, testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			for _, name := range []string{"ADDR", "ADDR2", "ADDR3"} {
				env.Setenv(name, kit.FreeAddress(t))
			}
			env.Setenv("DEPLOY", filepath.Join(kit.Root(), "deploy"))
			env.Setenv("AWS_EC2_METADATA_DISABLED", "true")
			env.Setenv("HOME", env.WorkDir)
			env.Setenv("GOSRC", filepath.Join(build.Default.GOROOT, "src"))
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Condition: func(name string) (bool, error) {
			if name != "root" {
				return false, fmt.Errorf("there is no condition %q", name)
			}
			return os.Geteuid() == 0, nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"listening": func(_ *testscript.TestScript, _ bool, args []string) {
				kit.Eventually(t, "a server", func() bool { return kit.Listening(args[0]) })
			},
			"awaits": func(ts *testscript.TestScript, _ bool, args []string) {
				kit.Eventually(t, args[1], func() bool {
					text, _ := os.ReadFile(ts.MkAbs(args[0]))
					return regexp.MustCompile(args[1]).Match(text)
				})
			},
			"get": func(ts *testscript.TestScript, _ bool, args []string) {
				resp, err := http.Get(args[0])
				ts.Check(err)
				defer resp.Body.Close()
				fmt.Fprintln(ts.Stdout(), resp.Status)
				_, err = io.Copy(ts.Stdout(), resp.Body)
				ts.Check(err)
			},
			"atmost": func(ts *testscript.TestScript, _ bool, args []string) {
				m := regexp.MustCompile(`"` + args[0] + `": (\d+)`).FindStringSubmatch(ts.ReadFile("stdout"))
				got, _ := strconv.ParseFloat(append(m, "", "NaN")[1], 64)
				if limit, _ := strconv.ParseFloat(args[1], 64); m == nil || got > limit {
					ts.Fatalf("%s is %v, want at most %v", args[0], got, limit)
				}
				ts.Logf("%s is %.0f", args[0], got)
			},
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				code := 0
				if exit, ok := errors.AsType[*exec.ExitError](ts.Exec("tiercache", args[1:]...)); ok {
					code = exit.ExitCode()
				}
				if strconv.Itoa(code) != args[0] {
					ts.Fatalf("exit code %d, want %s", code, args[0])
				}
			},
		},
	})
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for queue := []*cobra.Command{newRoot()}; len(queue) > 0; queue = append(queue[1:], queue[0].Commands()...) {
		if cmd := queue[0]; cmd.Short == "" || !strings.Contains(cmd.Example, "tiercache ") {
			t.Errorf("%s lacks a summary or an example", cmd.CommandPath())
		}
	}
}

func TestEmbeddersLinkNoFUSEOrGRPCOrCommandLine(t *testing.T) {
	deps, err := exec.Command("go", "list", "-deps", "../../httpapi").Output()
	kit.Check(t, err)
	if found := regexp.MustCompile(`.*(go-fuse|/grpc|cobra|gofakes3).*`).Find(deps); found != nil {
		t.Errorf("httpapi imports %s", found)
	}
}

// TestMount uses the mount only from other processes: a Go program that maps a
// file on its own mount can deadlock.
func TestMount(t *testing.T) {
	kit.NeedFUSE(t)
	kit.Program(t, "sqlite3", "apt-get install sqlite3")
	runScripts(t, "testdata/mount")
}

func TestThePackageKeepsUp(t *testing.T) {
	dir := filepath.Join(kit.Root(), "deploy/debian")
	_, err := policies.Load(filepath.Join(dir, "tiercache.yaml"))
	kit.Check(t, err)
	page, err := os.ReadFile(filepath.Join(dir, "tiercache.1"))
	kit.Check(t, err)
	for _, cmd := range newRoot().Commands() {
		if !regexp.MustCompile(`(?m)^\.BR? (.* )?` + cmd.Name() + `( |$)`).Match(page) {
			t.Errorf("the manual page lacks %s", cmd.Name())
		}
	}
}
