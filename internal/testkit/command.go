package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// WithCommand builds tiercache, with the flags that GOFLAGS gives the tests, and sets path to it during run. Call it from TestMain.
func WithCommand(path *string, run func() (exitCode int)) int {
	dir, err := os.MkdirTemp("", "tiercache-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	*path = filepath.Join(dir, "tiercache")
	build := exec.Command("go", "build", "-ldflags=-s", "-o", *path, "./cmd/tiercache")
	build.Dir = Root()
	if out, err := build.CombinedOutput(); err != nil {
		panic(fmt.Sprintf("cannot build the command: %v: %s", err, out))
	}
	return run()
}
