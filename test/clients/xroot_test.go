package clients_test

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/xroot"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

// startXroot returns a front with the origin "o". more has further keys under server.
func startXroot(t *testing.T, origin policies.Origin, more string, opts ...tiercache.Option) (node *fronttest.Node, url string) {
	node = fronttest.Open(t, `server: {xroot: {listen: "127.0.0.1:0"}, `+more+"}", map[string]policies.Origin{"o": origin}, opts...)
	return node, node.Start(t, xroot.New(node.Node).Listen)
}

// results returns what the clients say of tree, which the server at url has in dir.
func results(t *testing.T, url, dir, tree string) (all []string) {
	down := t.TempDir()
	if !strings.Contains(dir, "://") { // xrdcp mangles the paths below one that is a URL
		run(t, nil, "xrdcp", "-N", "-r", url+"/"+dir, down)
		run(t, nil, "diff", "-r", tree, filepath.Join(down, filepath.Base(dir)))
	}
	for _, kind := range []string{"adler32", "crc32c", "md5"} {
		run(t, nil, "xrdcp", "-sf", "--cksum", kind, url+"/"+dir+"/d/e/f", filepath.Join(down, "f"))
		all = append(all, run(t, nil, "xrdfs", url, "query", "checksum", dir+"/large?cks.type="+kind))
	}
	for line := range strings.Lines(run(t, nil, "xrdfs", url, "ls", "-l", dir)) {
		if fields := strings.Fields(strings.Replace(line, " "+dir, " ", 1)); line[0] == 'd' {
			all = append(all, "directory "+fields[6])
		} else {
			all = append(all, strings.Join(slices.Delete(fields[3:], 1, 3), " ")) // S3 has its own times
		}
	}
	for line := range strings.Lines(run(t, nil, "xrdfs", url, "stat", dir+"/large")) {
		if strings.HasPrefix(line, "Size") {
			all = append(all, line)
		}
	}
	for _, args := range [][]string{{"stat", dir + "/none"}, {"ls", dir + "/none"}, {"cat", dir + "/none"}, {"cat", dir + "/d"}} {
		out, _ := try(t, nil, "xrdfs", append([]string{url}, args...)...)
		all = append(all, fmt.Sprint(args[0], regexp.MustCompile(`\[3\d+\]`).FindString(out)))
	}
	slices.Sort(all)
	return append(all, run(t, nil, python, filepath.Join("testdata", "xroot_client.py"), url+"/"+dir+"/large"))
}

func TestXrootClientsGetWhatAStockServerGives(t *testing.T) {
	tree, s3 := newTree(t), kit.StartS3(t, false)
	name := "/" + filepath.Base(tree)
	kit.Check(t, fs.WalkDir(os.DirFS(tree), ".", func(path string, e fs.DirEntry, err error) error {
		if data, _ := os.ReadFile(filepath.Join(tree, path)); !e.IsDir() {
			s3.Put(t, name[1:]+"/"+path, data)
		}
		return err
	}))
	stock := "root://" + kit.StartXrootd(t, filepath.Dir(tree), "")
	want := results(t, stock, name, tree)
	_, onS3 := startXroot(t, s3.Origin(), "")
	_, onStock := startXroot(t, policies.Origin{URL: stock + "/" + name}, "")
	for _, way := range [][2]string{{onS3, "/o" + name}, {onStock, "/o"}, {onStock, "/" + stock + "/" + name}} {
		if got := results(t, way[0], way[1], tree); !slices.Equal(got, want) {
			t.Errorf("at %s\ngot  %q\nwant %q", way[1], got, want)
		}
	}
	for _, outside := range []string{stock + "//etc/passwd", stock + "/" + name + "/../x", "root://127.0.0.1:9/" + name + "/large"} {
		if out, err := try(t, nil, "xrdfs", onStock, "stat", "/"+outside); err == nil || !strings.Contains(out, "[30") {
			t.Errorf("%s gave %s", outside, out)
		}
	}
	if out, _ := try(t, nil, "xrdcp", filepath.Join(tree, "large"), onS3+"//o/new"); !strings.Contains(out, "[3025]") {
		t.Errorf("a write gave %s", out)
	}
}

func TestASlowMissKeepsItsClient(t *testing.T) {
	t.Parallel()
	origin := new(kit.Origin)
	origin.Put("f", []byte("bytes"))
	origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		time.Sleep(8 * time.Second) // the client's clock is real
		serve(w, r)
	})
	server := httptest.NewServer(origin)
	defer server.Close()
	node, url := startXroot(t, policies.Origin{URL: server.URL, Timeout: policies.Duration(time.Minute)}, "")
	got := run(t, []string{"XRD_STREAMTIMEOUT=6", "XRD_TIMEOUTRESOLUTION=1", "XRD_CONNECTIONRETRY=0"}, "xrdcp", "-s", url+"//o/f", "-")
	if requests := node.Cache.Stats().Fronts["xroot"].Requests; got != "bytes" || requests != 3 {
		t.Errorf("got %q in %d requests", got, requests)
	}
}

func TestXrootWithTLSAndAToken(t *testing.T) {
	cert, roots, tree := kit.NewCert(t), t.TempDir(), newTree(t)
	t.Setenv("ADMIN", "the-admins-token")
	node, url := startXroot(t, policies.Origin{URL: "file://" + tree},
		fmt.Sprintf("tls: {cert_file: %q, key_file: %q}, tokens: {read: {env: SECRET}, admin: {env: ADMIN}}", cert.CertFile, cert.KeyFile))
	run(t, nil, "cp", cert.CertFile, roots)
	run(t, nil, "openssl", "rehash", roots)
	as := func(token string, args ...string) (string, error) {
		return try(t, []string{"X509_CERT_DIR=" + roots, "BEARER_TOKEN=" + token}, "xrdfs", append([]string{url}, args...)...)
	}
	for token, want := range map[string]string{secret: "true false", "the-admins-token": "true true", "wrong": "false false"} {
		out, readErr := as(token, "cat", "/o/d-e")
		_, prepareErr := as(token, "prepare", "-s", "/o/large")
		if got := fmt.Sprint(readErr == nil, prepareErr == nil); got != want {
			t.Errorf("with %s, reading and preparing are %s: %s", token, got, out)
		}
	}
	kit.Eventually(t, "the file to be fetched", func() bool { return node.Cache.Stats().Tier2.UsedBytes > 9*mib })
	kit.Check(t, node.Cache.Sync(t.Context()))
	if out, err := as("the-admins-token", "prepare", "-e", "/o/large"); err != nil || node.Cache.Stats().Tier2.UsedBytes > mib {
		t.Errorf("evicting gave %s, and left %d bytes", out, node.Cache.Stats().Tier2.UsedBytes)
	}
}

func TestLoadIsShedToAnXrootOrigin(t *testing.T) {
	tree := newTree(t)
	node := fronttest.Open(t, `{server: {xroot: {listen: "127.0.0.1:0"}}, admission: {frozen: true}}`,
		map[string]policies.Origin{"o": {URL: "root://" + kit.StartXrootd(t, tree, "") + "//d", Redirect: true}})
	got := run(t, nil, "xrdcp", "-s", node.Start(t, xroot.New(node.Node).Listen)+"//o/e/f", "-")
	if s := node.Cache.Stats(); got != string(kit.Data(300_000, 300_000)) || s.Admission.Redirects != 1 || s.Tier3.Requests != 0 {
		t.Errorf("%d bytes, after %d redirects and %d requests", len(got), s.Admission.Redirects, s.Tier3.Requests)
	}
}

// startRedirector returns its address, and the directive that has a server join it.
func startRedirector(t *testing.T, more string) (address, join string) {
	_, port, _ := net.SplitHostPort(kit.FreeAddress(t))
	join = "all.export / r/o\nall.manager 127.0.0.1:" + port
	x := kit.NewXrootd(t, "all.role manager\n%s\ncms.delay startup 1 servers 1 lookup 1\n%s", join, more)
	x.Start(t, "cmsd")
	x.Start(t, "xrootd")
	return x.Address, join
}

func TestAnOriginBehindARedirectorLosesAServer(t *testing.T) {
	t.Parallel()
	for lost := range 2 {
		t.Run(fmt.Sprint(lost), func(t *testing.T) { loseAServer(t, lost) })
	}
}

// loseAServer kills one of two servers, which share a host, in the middle of a copy.
func loseAServer(t *testing.T, lost int) {
	t.Parallel()
	tree, data := newTree(t), kit.Data(1, 40*mib)
	kit.WriteSettled(t, filepath.Join(tree, "long"), data, 1e9)
	redirector, join := startRedirector(t, "")
	addServer := func(servers int) (kill func()) {
		x := kit.NewXrootd(t, "all.role server\n%s\noss.localroot %s", join, tree)
		x.Start(t, "cmsd")
		kill = x.Start(t, "xrootd")
		kit.Eventually(t, "a server to join", func() bool {
			out, _ := try(t, nil, "xrdfs", redirector, "locate", "-r", "/long")
			return strings.Count(out, "Server") == servers
		})
		return kill
	}
	kill := []func(){addServer(1), addServer(2)}[lost]
	node := fronttest.Open(t, `{server: {xroot: {listen: "127.0.0.1:0"}}, admission: {download_rate: 16MiB/s}}`, map[string]policies.Origin{"o": {URL: "root://" + redirector}})
	url := node.Start(t, xroot.New(node.Node).Listen)
	if names := run(t, nil, "xrdfs", url, "ls", "/o/d"); names != "/o/d/e\n" {
		t.Errorf("the listing is %q", names)
	}
	go func() {
		kit.Eventually(t, "the copy to be under way", func() bool { return node.Cache.Stats().Tier3.DownloadedBytes > 4*mib })
		kill()
	}()
	if got := run(t, nil, "xrdcp", "-s", url+"//o/long", "-"); sha1.Sum([]byte(got)) != sha1.Sum(data) {
		t.Errorf("got %d wrong bytes", len(got))
	}
}

// Each node has a stock cmsd beside it, as docs/xroot.md sets out.
func TestNodesUnderARedirector(t *testing.T) {
	t.Parallel()
	tree := kit.PublicDir(t)
	for i := range 12 {
		kit.WriteFile(t, filepath.Join(tree, fmt.Sprint(i)), []byte("bytes"))
	}
	redirector, join := startRedirector(t, "cms.dfs lookup distrib redirect immed\ncms.sched affinity strict affpath last 1")
	var nodes []*fronttest.Node
	for range 2 {
		node, url := startXroot(t, policies.Origin{URL: "file://" + tree}, "")
		nodes = append(nodes, node)
		kit.NewXrootd(t, "all.role server\n%s\ncms.dfs lookup distrib redirect immed\ncms.altds xroot %s monitor", join, url[strings.LastIndex(url, ":")+1:]).Start(t, "cmsd")
	}
	kit.Eventually(t, "both nodes to join", func() bool {
		out, _ := try(t, nil, "xrdfs", redirector, "locate", "-r", "*")
		return strings.Count(out, "Server") == 2
	})
	for i := range 36 {
		run(t, nil, "xrdcp", "-s", fmt.Sprintf("root://%s//o/%d", redirector, i%12), "-")
	}
	if a, b := nodes[0].Cache.Stats().Tier3.Files, nodes[1].Cache.Stats().Tier3.Files; a == 0 || b == 0 || a+b != 12 {
		t.Errorf("the nodes have %d and %d of 12 files", a, b)
	}
}

func TestAnOriginBehindAProxy(t *testing.T) {
	t.Parallel()
	tree, data := kit.PublicDir(t), kit.Data(1, 20*mib)
	kit.WriteSettled(t, filepath.Join(tree, "f"), data, 1e9)
	source := kit.StartXrootd(t, tree, "")
	start := func(more string) *xrootstore.Store {
		x := kit.NewXrootd(t, "all.export /\nofs.osslib libXrdPss.so\npss.origin %s\n%s", source, more)
		x.Start(t, "xrootd")
		s, err := xrootstore.New("root://"+x.Address, xrootstore.Options{})
		kit.Check(t, err)
		t.Cleanup(func() { _ = s.Close() })
		return s
	}
	// XCache gives the time of its own copy, which moves with each block that it stores.
	cache := start("pss.cachelib libXrdPfc.so\npfc.ram 1g\npfc.diskusage 0.98 0.99\noss.localroot " + kit.PublicDir(t))
	_, url := startXroot(t, policies.Origin{}, "", tiercache.WithStore("o", cache))
	if got := run(t, nil, "xrdcp", "-s", url+"//o/f", "-"); got != string(data) {
		t.Errorf("through XCache, got %d wrong bytes", len(got))
	}
	// The times that a plain proxy gives are the file's.
	proxy := start("")
	old, err := proxy.Stat(t.Context(), "f")
	kit.Check(t, err)
	kit.WriteSettled(t, filepath.Join(tree, "f"), kit.Data(2, 20*mib), 2e9)
	if _, err := proxy.Get(t.Context(), old, 0, 1); !errors.Is(err, remote.ErrChanged) {
		t.Errorf("through a proxy, the old version gives %v", err)
	}
}
