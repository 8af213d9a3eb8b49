package clients_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tiercache/tiercache/internal/accesslog"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/front/xroot"
	"github.com/tiercache/tiercache/internal/s3x"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay"
	"github.com/tiercache/tiercache/policies"
)

func TestTheAccessLogHasEveryFrontAndCanBeReplayed(t *testing.T) {
	const odd = "é <\"a\"\n\u009b b"
	dir, path := t.TempDir(), filepath.Join(t.TempDir(), "access.log")
	for _, name := range []string{"f", odd} {
		kit.WriteSettled(t, filepath.Join(dir, name), []byte("bytes"), 1e9)
	}
	node := fronttest.Open(t, `server: {listen: "127.0.0.1:0", access_log: `+path+`, xroot: {listen: "127.0.0.1:0"},
		s3: {listen: "127.0.0.1:0", keys: {id: client, secret: {env: SECRET}}}}`, map[string]policies.Origin{"o": {URL: "file://" + dir, Revalidate: policies.Never}})
	web, err := server.New(node.Node).Listen()
	kit.Check(t, err)
	root, err := xroot.New(node.Node).Listen()
	kit.Check(t, err)
	bucket := node.Start(t, s3.New(node.Node).Listen)

	run(t, nil, "curl", "-s", web+"/data/o/f", web+"/data/o/"+s3x.Escape(odd), web+"/data/o/none?token=hidden")
	kit.Check(t, node.Cache.Sync(t.Context()))
	run(t, nil, "curl", "-s", "-r", "1-2", web+"/data/o/f", web+"/data/o/f")
	run(t, awsEnv, "aws", "--endpoint-url", bucket, "s3api", "get-object", "--bucket", "o", "--key", "f", os.DevNull)
	run(t, nil, "xrdcp", "-s", root+"//o/f?authz=hidden", "-")

	me := fmt.Sprint("uid ", os.Getuid())
	want := []string{
		"http " + me + " GET o/f 200 5 tier3", "http " + me + " GET o/" + odd + " 200 5 tier3", "http " + me + " GET o/f 206 2 tier1",
		"s3 client GetObject o/f 200 5 tier1", "xroot " + me + " read o/f 0 5 tier1", "xroot " + me + " close o/f 0 0 ",
	}
	var text []byte
	kit.Eventually(t, "the lines to be written", func() bool {
		text, _ = os.ReadFile(path)
		return bytes.Contains(text, []byte(`"close"`)) && bytes.HasSuffix(text, []byte("\n"))
	})
	var got []string
	for line := range bytes.Lines(text) {
		var l accesslog.Line
		kit.Check(t, json.Unmarshal(line, &l))
		got = append(got, fmt.Sprintf("%s %s %s %s %d %d %s", l.Front, l.User, l.Op, l.Path, l.Status, l.Bytes, l.Tier))
	}
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("%q is not among %q", line, got)
		}
	}
	if s := string(text); !strings.Contains(s, "o/é <") || !strings.Contains(s, `"status":404`) || strings.Contains(s, "hidden") || strings.Contains(s, "\u009b") {
		t.Errorf("the log is\n%s", s)
	}
	opens, _, err := replay.ReadLog(bytes.NewReader(text))
	if err != nil || len(opens) != 5 || opens[1].Name != "o/"+odd || opens[2].Size != 5 { // the two ranges are one open
		t.Errorf("a replay finds %v, %v", opens, err)
	}
}
