package cache_test

import (
	"archive/zip"
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/httpapi"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

// openReal opens a cache on the real clock, with origin under the name "o".
func openReal(t testing.TB, origin policies.Origin, change func(*policies.Config), opts ...tiercache.Option) (*tiercache.Cache, *tiercache.Shard) {
	t.Helper()
	cfg := policies.Default()
	cfg.Dirs, cfg.Tier1.Backing = []string{t.TempDir()}, backing
	cfg.Origins["o"] = origin
	if change != nil {
		change(&cfg)
	}
	c, err := tiercache.Open(cfg, append([]tiercache.Option{withFS(&newDisk().FS)}, opts...)...)
	kit.Check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	s, err := c.Shard("o", "")
	kit.Check(t, err)
	return c, s
}

// goTree returns some of the Go toolchain's own files: many small, and a few large.
func goTree(t *testing.T) (files map[string][]byte, total int64) {
	out, err := exec.Command("go", "env", "GOROOT").Output()
	kit.Check(t, err)
	root := os.DirFS(strings.TrimSpace(string(out)))
	files = map[string][]byte{}
	for _, dir := range []string{"bin", "api", "src/net", "src/archive", "src/compress"} {
		_ = fs.WalkDir(root, dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				files[path], err = fs.ReadFile(root, path)
				kit.Check(t, err)
				total += int64(len(files[path]))
			}
			return nil
		})
	}
	atLeast(t, "files in the Go tree", len(files), 300)
	return files, total
}

func TestRealTreeThroughASmallCache(t *testing.T) {
	s3 := kit.StartS3(t, false)
	files, total := goTree(t)
	for key, data := range files {
		s3.Put(t, key, data)
	}
	c, shard := openReal(t, s3.Origin(), func(cfg *policies.Config) {
		cfg.Tier2.Capacity = policies.Amount{Bytes: policies.Size(total / 10)}
	})
	handler, err := httpapi.New(c, httpapi.Options{Data: true})
	kit.Check(t, err)
	daemon := httptest.NewServer(handler)
	defer daemon.Close()

	for how, read := range map[string]func(key string) ([]byte, error){
		"library": func(key string) ([]byte, error) { return fs.ReadFile(shard.FS(), key) },
		"daemon": func(key string) ([]byte, error) {
			resp, err := daemon.Client().Get(daemon.URL + (&url.URL{Path: "/data/o/" + key}).EscapedPath())
			if err != nil {
				return nil, err
			}
			defer resp.Body.Close()
			equal(t, "status", resp.StatusCode, http.StatusOK)
			return io.ReadAll(resp.Body)
		},
	} {
		found := 0
		kit.Check(t, fs.WalkDir(shard.FS(), ".", func(key string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			found++
			got, err := read(key)
			equal(t, key+" is right through the "+how, bytes.Equal(got, files[key]), true)
			return err
		}))
		equal(t, "files found", found, len(files))
		kit.Check(t, c.Sync(t.Context()))
		atMost(t, "disk use", kit.DiskUse(filepath.Join(c.Config().Dirs[0], "blocks")), total/10)
	}
	atLeast(t, "evictions", c.Stats().Tier2.Evictions, 1)
}

func TestFSContract(t *testing.T) {
	files := []string{"top", "empty", "d/a b", "d/e/f+g", "d/e/h", "shard/x", "shard/y/z"}
	s3, dir := kit.StartS3(t, true), t.TempDir()
	for i, key := range files {
		data := kit.Data(1, (i+6)%7*300)
		s3.Put(t, key, data)
		kit.WriteFile(t, filepath.Join(dir, key), data)
	}
	kit.Check(t, os.Mkdir(filepath.Join(dir, "hollow"), 0o755))
	for _, origin := range []policies.Origin{s3.Origin(), {URL: "file://" + dir}} {
		c, whole := openReal(t, origin, nil)
		kit.Check(t, fstest.TestFS(whole.FS(), files...))
		part, err := c.Shard("o", "shard")
		kit.Check(t, err)
		kit.Check(t, fstest.TestFS(part.FS(), "x", "y/z"))
		none, err := c.Shard("o", "new")
		kit.Check(t, err)
		kit.Check(t, fstest.TestFS(none.FS()))
	}
}

func TestZipOpensThroughAFile(t *testing.T) {
	var archive bytes.Buffer
	zw := zip.NewWriter(&archive)
	for i := range 40 {
		w, err := zw.Create(fmt.Sprint(i))
		kit.Check(t, err)
		_, _ = w.Write(kit.Data(uint64(i), 200_000))
	}
	kit.Check(t, zw.Close())
	s3 := kit.StartS3(t, false)
	s3.Put(t, "a.zip", archive.Bytes())

	c, shard := openReal(t, s3.Origin(), nil)
	f, err := shard.Open(t.Context(), "a.zip")
	kit.Check(t, err)
	defer f.Close()
	zr, err := zip.NewReader(f, f.Size())
	kit.Check(t, err)
	got, err := fs.ReadFile(zr, "17")
	kit.Check(t, err)
	equal(t, "the member is right", bytes.Equal(got, kit.Data(17, 200_000)), true)
	atMost(t, "bytes downloaded", c.Stats().Tier3.DownloadedBytes, f.Size()/4)
}

func TestS3ErrorsNameTheirCause(t *testing.T) {
	s3 := kit.StartS3(t, true)
	for says, change := range map[string]func(*policies.Origin){
		"SignatureDoesNotMatch": func(o *policies.Origin) { o.SecretKey = "wrong" },
		"bucket does not exist": func(o *policies.Origin) { o.URL = "s3://other" },
		"access key":            func(o *policies.Origin) { o.AccessKey = "wrong" },
		"certificate":           func(o *policies.Origin) { o.CAFile = "" },
		"connection refused":    func(o *policies.Origin) { o.Endpoint = "http://" + kit.FreeAddress(t) },
	} {
		origin := s3.Origin()
		change(&origin)
		_, shard := openReal(t, origin, nil)
		_, err := shard.Open(t.Context(), "f")
		wantError(t, err, nil, says)
		wantNoEnd(t, err)
	}
}

func TestHTTPOriginGetsItsCredentials(t *testing.T) {
	cert := kit.NewCert(t)
	var origin kit.Origin
	origin.Put("base/f", []byte("hello"))
	origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		equal(t, "credentials", r.Header.Get("Authorization")+" "+r.Header.Get("X-Site"), "Bearer token cern")
		serve(w, r)
	})
	web := httptest.NewUnstartedServer(&origin)
	web.TLS = &tls.Config{Certificates: []tls.Certificate{cert.Pair}, ClientCAs: cert.Pool, ClientAuth: tls.RequireAndVerifyClientCert}
	web.StartTLS()
	defer web.Close()
	_, shard := openReal(t, policies.Origin{
		URL: web.URL + "/base", BearerToken: "token", Headers: map[string]policies.Secret{"x-site": "cern"},
		CAFile: cert.CertFile, CertFile: cert.CertFile, KeyFile: cert.KeyFile,
	}, nil)
	got, err := fs.ReadFile(shard.FS(), "f")
	kit.Check(t, err)
	equal(t, "content", string(got), "hello")
}
