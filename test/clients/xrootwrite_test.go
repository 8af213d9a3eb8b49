package clients_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/internal/front/xroot"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/testkit/issuertest"
	"github.com/tiercache/tiercache/internal/tool/replay"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

var writer = filepath.Join("testdata", "xroot_writer.py")

// A store is a writable origin whose files a test can see in dir.
type store struct {
	policies.Origin
	dir string
	// uploading reports whether the file of that name is on its way.
	uploading func(name string) bool
}

func startStock(t testing.TB) (address, dir string) {
	dir = kit.PublicDir(t)
	return kit.StartXrootd(t, dir, "all.export /out r/w"), filepath.Join(dir, "out")
}

func writableStores(t *testing.T) map[string]store {
	s3 := kit.StartS3(t, false)
	onS3 := store{s3.Origin(), s3.Dir, func(name string) bool {
		open, _ := filepath.Glob(fmt.Sprintf("%s/.sgwtmp/multipart/%x/*", s3.Dir, sha256.Sum256([]byte(name))))
		return len(open) > 0
	}}
	onS3.Writable = true
	address, dir := startStock(t)
	return map[string]store{"s3": onS3, "stock": {policies.Origin{URL: "root://" + address + "//out", Writable: true}, dir, func(name string) bool {
		info, err := os.Stat(filepath.Join(dir, name))
		return err == nil && info.Size() > 0
	}}}
}

// secure returns the keys under server for TLS, and the environment of a client that trusts it.
func secure(t *testing.T, cert kit.Cert, more string) (yaml string, env []string) {
	roots := t.TempDir()
	run(t, nil, "cp", cert.CertFile, roots)
	run(t, nil, "openssl", "rehash", roots)
	return fmt.Sprintf("tls: {cert_file: %q, key_file: %q, %s}", cert.CertFile, cert.KeyFile, more), []string{"X509_CERT_DIR=" + roots, "XRD_CONNECTIONRETRY=1", "XRD_CONNECTIONWINDOW=5"}
}

func trust(from *issuertest.Issuer) string {
	return fmt.Sprintf("tokens: {issuers: [{url: %q, audience: %q, base: o}]}", from.URL, issuertest.Audience)
}

func refused(t *testing.T, env []string, want, program string, args ...string) {
	t.Helper()
	if out, err := try(t, env, program, args...); err == nil || !strings.Contains(out, want) {
		t.Errorf("%s %q gave %q, want %q", program, args, out, want)
	}
}

func TestXrootClientsWrite(t *testing.T) {
	cert, from, large := kit.NewCert(t), issuertest.Start(t), filepath.Join(newTree(t), "large")
	proxy := filepath.Join(t.TempDir(), "proxy")
	run(t, nil, "sh", "-c", `umask 077; cat "$0" "$1" >"$2"`, cert.CertFile, cert.KeyFile, proxy)
	for kind, s := range writableStores(t) {
		for _, way := range []string{"certificate", "token"} {
			t.Run(kind+" by "+way, func(t *testing.T) {
				yaml, env := secure(t, cert, fmt.Sprintf("client_ca_file: %q", cert.CertFile))
				if way == "token" {
					yaml, env = secure(t, cert, "")
					yaml, env = yaml+", "+trust(from), append(env, "BEARER_TOKEN="+from.Token("storage.modify:/token storage.read:/token", nil))
				} else {
					env = append(env, "X509_USER_PROXY="+proxy)
				}
				_, url := startXroot(t, s.Origin, yaml)
				writeAsJobsDo(t, env, url, way, s, large)
			})
		}
	}
}

func writeAsJobsDo(t *testing.T, env []string, url, dir string, s store, large string) {
	at := func(name string) string { return url + "//o/" + dir + "/" + name }
	model, empty := filepath.Join(t.TempDir(), "model"), filepath.Join(t.TempDir(), "empty")
	kit.WriteFile(t, empty, nil)
	run(t, env, "xrdcp", "-s", "--cksum", "adler32", "--posc", large, at("new/large"))
	run(t, env, "xrdcp", "-s", "-f", empty, at("empty"))
	run(t, env, python, writer, "scatter", at("scattered"), model)
	refused(t, env, "[3018]", "xrdcp", "-f", model, at("new/large"))
	refused(t, env, "[3016]", "xrdcp", model, at("missing/"))
	refused(t, env, "[3018]", "xrdfs", url, "mkdir", "/o/"+dir+"/empty")
	for name, want := range map[string]string{"new/large": large, "empty": empty, "scattered": model} {
		run(t, nil, "cmp", want, filepath.Join(s.dir, dir, name))
	}

	job := exec.Command(python, writer, "die", at("broken"))
	job.Env = append(os.Environ(), env...)
	alive, err := job.StdinPipe()
	kit.Check(t, err)
	kit.Start(t, job)
	kit.Eventually(t, "the upload to begin", func() bool { return s.uploading(dir + "/broken") })
	refused(t, env, "[3011]", "xrdfs", url, "stat", "/o/"+dir+"/broken")
	kit.Check(t, alive.Close())
	kit.Eventually(t, "the upload to be dropped", func() bool { return !s.uploading(dir + "/broken") })

	run(t, env, "xrdfs", url, "mkdir", "-p", "/o/"+dir+"/made/empty")
	run(t, env, "xrdfs", url, "rm", "/o/"+dir+"/scattered")
	refused(t, env, "[3011]", "xrdfs", url, "rm", "/o/"+dir+"/scattered")
	listed := strings.ReplaceAll(run(t, env, "xrdfs", url, "ls", "-R", "/o/"+dir), "/o/"+dir+"/", "")
	var names []string
	for line := range strings.Lines(listed) {
		names = append(names, strings.TrimSpace(line[strings.LastIndex(line, " ")+1:]))
	}
	slices.Sort(names)
	if strings.Join(names, " ") != "empty made made/empty new new/large" {
		t.Errorf("the directory has %q", names)
	}
}

func TestAnIssuersTokenGoesAsFarAsItsScopes(t *testing.T) {
	cert, from, dir := kit.NewCert(t), issuertest.Start(t), t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "in", "f"), []byte("input"))
	origins := map[string]policies.Origin{"o": {URL: "file://" + dir, Writable: true}}
	yaml, env := secure(t, cert, "")
	_, url := startXroot(t, origins["o"], yaml+", "+trust(from))
	token, local := from.Token("storage.read:/in storage.create:/out", nil), filepath.Join(dir, "in", "f")
	job := append(slices.Clone(env), "BEARER_TOKEN="+token)
	run(t, job, "xrdcp", "-s", "--cksum", "md5", url+"//o/in/f", url+"//o/out/f")
	for _, args := range [][]string{{"cat", "/o/out/f"}, {"rm", "/o/out/f"}, {"ls", "/o"}, {"ls", "/"}, {"stat", "/o/inner"}, {"mkdir", "/o/in/d"},
		{"query", "checksum", "/o/other"}, {"prepare", "-e", "/o/in/f"}} {
		refused(t, job, "[3010]", "xrdfs", append([]string{url}, args...)...)
	}
	refused(t, job, "scopes do not allow it to create o/in/new", "xrdcp", local, url+"//o/in/new")
	run(t, job, "xrdfs", url, "rm", "/o/out/f?authz=Bearer%20"+from.Token("write:/out", nil))
	expired := from.Token("storage.read:/", jwt.MapClaims{"exp": 1})
	refused(t, append(env, "BEARER_TOKEN="+expired), "Auth failed", "xrdfs", url, "cat", "/o/in/f")

	node := fronttest.Open(t, `server: {listen: "127.0.0.1:0", listing: true, `+trust(from)+"}", origins)
	base := node.Start(t, server.New(node.Node).Listen)
	for _, c := range []struct {
		token, method, path string
		want                int
	}{
		{token, "GET", "/data/o/in/f", 200}, {token, "GET", "/data/o/in/", 200}, {token, "PUT", "/data/o/out/g", 201}, {token, "HEAD", "/data/o/out/g", 200},
		{token, "GET", "/data/o/in/f", 200}, {token, "GET", "/data/o/out/g", 403}, // both cached, and on one connection
		{token, "DELETE", "/data/o/out/g", 403}, {token, "PUT", "/data/o/in/g", 403}, {token, "GET", "/data/o/", 403}, {token, "GET", "/data/o/in/../out/g", 403},
		{token, "GET", "/stats", 403}, {token, "POST", "/admin/reload", 403}, {expired, "GET", "/data/o/in/f", 401}, {"", "GET", "/data/o/in/f", 401},
	} {
		req, err := http.NewRequest(c.method, base+c.path, nil)
		kit.Check(t, err)
		req.Header.Set("Authorization", "Bearer "+c.token)
		resp, err := http.DefaultClient.Do(req)
		kit.Check(t, err)
		if body, _ := io.ReadAll(resp.Body); resp.Body.Close() != nil || resp.StatusCode != c.want {
			t.Errorf("%s %s gave %d, want %d: %s", c.method, c.path, resp.StatusCode, c.want, body)
		}
		from.Down.Store(true)
	}
}

func TestAnUploadToAnXrootOriginOutlastsItsServer(t *testing.T) {
	dir, data := kit.PublicDir(t), kit.Data(1, 20*mib)
	stock := kit.NewXrootd(t, "all.export /out r/w\noss.localroot %s", dir)
	kill := stock.Start(t, "xrootd")
	node := fronttest.Open(t, "", map[string]policies.Origin{"o": {URL: "root://" + stock.Address + "//out", Writable: true}})
	shard, err := node.Cache.Shard("o", "")
	kit.Check(t, err)
	w, err := shard.Create(t.Context(), "f")
	kit.Check(t, err)
	_, err = w.Write(data)
	kit.Check(t, err)
	kit.Eventually(t, "two parts to arrive", func() bool {
		info, err := os.Stat(filepath.Join(dir, "out", "f"))
		return err == nil && info.Size() == 16*mib
	})
	kill()
	stock.Start(t, "xrootd")
	kit.Check(t, w.Close())
	if got, err := os.ReadFile(filepath.Join(dir, "out", "f")); err != nil || !bytes.Equal(got, data) {
		t.Errorf("the origin has %d bytes: %v", len(got), err)
	}
}

func TestAnAbortSparesAnotherClientsFile(t *testing.T) {
	dir := kit.PublicDir(t)
	stock := kit.NewXrootd(t, "all.export /out r/w\noss.localroot %s", dir)
	kill := stock.Start(t, "xrootd")
	var stores [2]*xrootstore.Store
	for i := range stores {
		var err error
		stores[i], err = xrootstore.New("root://"+stock.Address+"//out", xrootstore.Options{})
		kit.Check(t, err)
	}
	id, err := stores[0].BeginUpload(t.Context(), "f")
	kit.Check(t, err)
	kill()
	stock.Start(t, "xrootd")
	kit.Check(t, stores[1].Delete(t.Context(), "f"))
	_, err = stores[1].Put(t.Context(), "f", kit.Section([]byte("theirs")))
	kit.Check(t, errors.Join(err, stores[0].AbortUpload(t.Context(), "f", id)))
	if got, err := os.ReadFile(filepath.Join(dir, "out", "f")); string(got) != "theirs" {
		t.Errorf("the origin has %q: %v", got, err)
	}
}

func TestReplayLoadsAnXrootServer(t *testing.T) {
	dir, key := kit.PublicDir(t), source.Key("run/1", 3*mib)
	content, _ := source.Parse(key)
	want, err := io.ReadAll(io.NewSectionReader(content, 0, content.Size))
	kit.Check(t, err)
	kit.WriteSettled(t, filepath.Join(dir, key), want, 1)
	stock := "root://" + kit.StartXrootd(t, dir, "")
	_, ours := startXroot(t, policies.Origin{URL: "file://" + dir}, "")
	for _, url := range []string{stock, ours + "//o"} {
		target, err := replay.NewTarget(url, "")
		kit.Check(t, err)
		f, err := target.Open(t.Context(), key)
		kit.Check(t, err)
		got := make([]byte, len(want))
		if n, err := f.ReadAtContext(t.Context(), got, 7); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want[7:]) {
			t.Errorf("%s gave %d bytes: %v", url, n, err)
		}
		kit.Check(t, f.Close())
		if _, err := target.Open(t.Context(), "none"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a missing file gave %v", err)
		}
	}
}

// distant returns an address that leads to a server 20 ms away, at 100 MB/s a connection.
func distant(t testing.TB, server string) string {
	link, err := net.Listen("tcp", "127.0.0.1:0")
	kit.Check(t, err)
	t.Cleanup(func() { _ = link.Close() })
	go kit.Relay(link, server, 20*time.Millisecond, 100e6)
	return link.Addr().String()
}

// BenchmarkXrootWrites has a job make 10,000 writes of 4 KiB, to a stock server on this machine and through us to a distant one.
func BenchmarkXrootWrites(b *testing.B) {
	near, _ := startStock(b)
	far := distant(b, near)
	node := fronttest.Open(b, `server: {xroot: {listen: "127.0.0.1:0"}}`, map[string]policies.Origin{"o": {URL: "root://" + far + "//out", Writable: true}})
	ours, serial := node.Start(b, xroot.New(node.Node).Listen)+"//o/", 0
	timed := func(job, dir string) float64 {
		serial++
		out, err := exec.Command(python, writer, job, fmt.Sprint(dir, serial)).CombinedOutput()
		seconds, _ := strconv.ParseFloat(strings.TrimSpace(string(out)), 64)
		if err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		return seconds
	}
	timed("last", ours) // the first write to an origin tries its conditions
	var local, through, lastPart []float64
	for b.Loop() {
		local, through = append(local, timed("small", "root://"+near+"//out/")), append(through, timed("small", ours))
		lastPart = append(lastPart, timed("last", "root://"+far+"//out/"))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(kit.Median(local), "local-s")
	b.ReportMetric(kit.Median(through), "through-s")
	b.ReportMetric(kit.Median(lastPart), "last-part-s")
	kit.AtMost(b, "10,000 small xroot writes, to a local stock server", (kit.Median(through)-kit.Median(lastPart))/kit.Median(local), 1.1)
}
