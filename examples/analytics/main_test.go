package main

import (
	"testing"

	"github.com/tiercache/tiercache/examples/internal/harness"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

func TestTwoColumnsCostLittleMoreThanTheirSize(t *testing.T) {
	kit.Isolate()
	kit.Check(t, run(t.Context(), harness.Env{Origin: kit.StartS3(t, false).Origin(), Dir: t.TempDir(), Out: t.Output()}, 1))
}
