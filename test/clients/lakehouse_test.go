package clients_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// A lake is a store, and two nodes with default settings in front of it.
type lake struct {
	origin string
	nodes  []*fronttest.Node
	urls   []string
}

func newLake(t *testing.T) *lake {
	origin := kit.StartS3(t, false).Origin()
	origin.Writable = true
	l := &lake{origin: origin.Endpoint}
	for range 2 {
		node := fronttest.Open(t, `server: {s3: {listen: "127.0.0.1:0", keys: {id: `+kit.AccessKey+`, secret: `+kit.SecretKey+`, access: write}}}`,
			map[string]policies.Origin{kit.Bucket: origin})
		l.nodes, l.urls = append(l.nodes, node), append(l.urls, node.Start(t, s3.New(node.Node).Listen))
	}
	return l
}

// compare runs a job, which takes turns on two endpoints, through the nodes and then on a store of its own.
func compare(t *testing.T, job func(first, second string) string) {
	l, alone := newLake(t), kit.StartS3(t, false).Endpoint
	if got, want := job(l.urls[0], l.urls[1]), job(alone, alone); got != want || want == "" {
		t.Errorf("through the nodes:\n%s\non the origin:\n%s", got, want)
	}
}

func runJob(t *testing.T, name, first, second string) string {
	t.Helper()
	return run(t, nil, "lakehouse/bin/python", filepath.Join("testdata", "lakehouse.py"), name, first, second)
}

func TestDeltaAndZarrThroughTwoNodes(t *testing.T) {
	for _, job := range []string{"delta", "zarr"} {
		t.Run(job, func(t *testing.T) {
			compare(t, func(first, second string) string { return runJob(t, job, first, second) })
		})
	}
}

func TestATableThatWasWrittenThroughANodeIsWarm(t *testing.T) {
	l := newLake(t)
	want := runJob(t, "large_table", l.urls[0], l.urls[0])
	s := l.nodes[0].Cache.Stats()
	if !strings.HasPrefix(want, "3000000 ") || s.Tier3.DownloadedBytes != 0 || s.Tier3.UploadedBytes < 20*mib {
		t.Errorf("the query gives %s after %d bytes were uploaded, and %d downloaded", want, s.Tier3.UploadedBytes, s.Tier3.DownloadedBytes)
	}
}

func TestS5cmdThroughTwoNodes(t *testing.T) {
	tree := newTree(t)
	kit.WriteFile(t, filepath.Join(tree, "my file"), []byte("with a space"))
	kit.WriteFile(t, filepath.Join(tree, "my+file"), []byte("with a plus"))
	compare(t, func(first, second string) (out string) {
		s5cmd := func(url string, args ...string) string {
			return run(t, []string{"AWS_REGION=us-east-1"}, "lakehouse/bin/s5cmd", append([]string{"--endpoint-url", url}, args...)...)
		}
		download := func(url string) {
			down := t.TempDir()
			s5cmd(url, "cp", "--part-size", "5", "s3://bucket/t/*", down)
			out += run(t, nil, "sh", "-c", `cd "$0" && find . -type f -exec md5sum {} + | sort`, down)
		}
		s5cmd(first, "cp", "--part-size", "5", tree+"/", "s3://bucket/t/")
		download(second)
		other := filepath.Join(t.TempDir(), "large")
		kit.Check(t, os.WriteFile(other, kit.Data(7, 9*mib), 0o644))
		s5cmd(first, "cp", "--part-size", "5", other, "s3://bucket/t/large")
		s5cmd(second, "mv", "s3://bucket/t/my file", "s3://bucket/t/moved")
		s5cmd(first, "rm", "s3://bucket/t/d/*")
		download(second)
		download(first)
		return out
	})
}
