package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"

	"github.com/tiercache/tiercache/examples/internal/harness"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// primaryOn has the test binary be a primary on the origin at this endpoint, and print each batch that it commits.
const primaryOn = "BLUGE_PRIMARY_ON"

func TestMain(m *testing.M) {
	kit.Isolate()
	endpoint := os.Getenv(primaryOn)
	if endpoint == "" {
		os.Exit(m.Run())
	}
	origin := policies.Origin{URL: "s3://bucket", Endpoint: endpoint, AccessKey: kit.AccessKey, SecretKey: kit.SecretKey}
	err := write(context.Background(), harness.Env{Origin: origin, Dir: os.Args[1]}, 1<<30, func(batch int) { fmt.Println(batch) })
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

func TestAReplicaEqualsALocalIndexAfterKills(t *testing.T) {
	s3, random := kit.StartS3(t, false), rand.New(rand.NewPCG(kit.Seed(t), 0))
	env := harness.Env{Origin: s3.Origin(), Dir: t.TempDir(), Out: t.Output()}
	node, err := env.Node(capacity)
	kit.Check(t, err)
	defer node.Cache.Close()
	replica, err := node.Follow(t.Context())
	kit.Check(t, err)

	acknowledged := 0
	for range 6 {
		cmd := exec.CommandContext(t.Context(), os.Args[0], t.TempDir())
		cmd.Env, cmd.Stderr = append(os.Environ(), primaryOn+"="+s3.Endpoint), t.Output()
		batches, err := cmd.StdoutPipe()
		kit.Check(t, err)
		kill := kit.Start(t, cmd)
		for range 2 + random.IntN(8) {
			before := acknowledged
			_, err := fmt.Fscan(batches, &acknowledged)
			kit.Check(t, err)
			if acknowledged <= before {
				t.Fatalf("batch %d was committed again after batch %d", acknowledged, before)
			}
		}
		kill() // it is at work on the next batch, and may be merging
		kit.Check(t, compareNext(t.Context(), env, replica, acknowledged))
	}
}
