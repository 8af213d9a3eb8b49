package remote_test

import (
	"bytes"
	"compress/gzip"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
)

func serve(t *testing.T, h http.Handler) string {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server.URL
}

func wantRange(t *testing.T, s remote.Store, key string, data []byte) {
	t.Helper()
	obj, err := s.Stat(t.Context(), key)
	kit.Check(t, err)
	if got, err := get(t.Context(), s, obj, 3, 5); err != nil || !bytes.Equal(got, data[3:8]) {
		t.Errorf("got %x, %v; want %x", got, err, data[3:8])
	}
}

func TestRedirectKeepsTheRangeAndDropsCredentialsAcrossHosts(t *testing.T) {
	data := kit.Data(1, 100)
	var far, near kit.Origin
	far.Put("file", data)
	far.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Header.Get("Authorization") != "" || r.Header.Get("X-Key") != "" {
			t.Errorf("another host got %v", r.Header)
		}
		if r.Method == http.MethodHead { // as a URL signed for GET does
			w.WriteHeader(http.StatusForbidden)
			return
		}
		serve(w, r)
	})
	farURL := serve(t, &far)
	near.SetFault(func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
		if r.Header.Get("Authorization") != "Bearer t" || r.Header.Get("X-Key") != "k" {
			t.Errorf("%s came with %v", r.URL, r.Header)
		}
		next := "/hop"
		if r.URL.Path == next {
			next = farURL + "/file"
		}
		http.Redirect(w, r, next, http.StatusFound)
	})
	s, err := httpstore.New(serve(t, &near), httpstore.Options{Header: http.Header{"Authorization": {"Bearer t"}, "X-Key": {"k"}}})
	kit.Check(t, err)
	wantRange(t, s, "file", data)
	if sent := far.Sent.Load(); sent != 1+5 {
		t.Errorf("%d bytes were sent, so a range was lost", sent)
	}
}

func TestHTTPSNeedsTheCAAndTheClientCertificate(t *testing.T) {
	data, cert := kit.Data(1, 100), kit.NewCert(t)
	var origin kit.Origin
	origin.Put("file", data)
	server := httptest.NewUnstartedServer(&origin)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{cert.Pair}, ClientCAs: cert.Pool, ClientAuth: tls.RequireAndVerifyClientCert}
	server.StartTLS()
	defer server.Close()
	open := func(cfg *tls.Config) remote.Store {
		s, err := httpstore.New(server.URL, httpstore.Options{TLS: cfg})
		kit.Check(t, err)
		return s
	}
	_, err := open(nil).Stat(t.Context(), "file")
	wantError(t, "without the CA", err, remote.ErrRejected)
	if _, err = open(&tls.Config{RootCAs: cert.Pool}).Stat(t.Context(), "file"); err == nil {
		t.Error("no client certificate was needed")
	}
	wantRange(t, open(&tls.Config{RootCAs: cert.Pool, Certificates: []tls.Certificate{cert.Pair}}), "file", data)
}

func TestGzippedObjectStaysGzipped(t *testing.T) {
	var packed bytes.Buffer
	zw := gzip.NewWriter(&packed)
	_, _ = zw.Write(make([]byte, 1000))
	kit.Check(t, zw.Close())
	url := serve(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = w.Write(packed.Bytes())
	}))
	web, err := httpstore.New(url, httpstore.Options{})
	kit.Check(t, err)
	s3, err := s3store.New(t.Context(), s3store.Options{Bucket: "b", Endpoint: url})
	kit.Check(t, err)
	for _, s := range []remote.Store{web, s3} {
		wantRange(t, s, "file", packed.Bytes())
		if obj, _ := s.Stat(t.Context(), "file"); obj.ContentEncoding != "gzip" {
			t.Errorf("%T gives the encoding %q", s, obj.ContentEncoding)
		}
	}
}

func TestS3NamesTheCauseOfWrongCredentials(t *testing.T) {
	opts := kit.StartS3(t, false).Options()
	opts.SecretKey = "wrong"
	s, err := s3store.New(t.Context(), opts)
	kit.Check(t, err)
	_, err = s.Stat(t.Context(), "file")
	if !errors.Is(err, fs.ErrPermission) || !strings.Contains(err.Error(), "SignatureDoesNotMatch") {
		t.Errorf("got %v", err)
	}
}

func TestS3AnonymousRequestsAreUnsigned(t *testing.T) {
	data := kit.Data(1, 100)
	var origin kit.Origin
	origin.Put("public/file", data)
	origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Header.Get("Authorization") != "" {
			t.Error("the request is signed")
		}
		serve(w, r)
	})
	s, err := s3store.New(t.Context(), s3store.Options{Bucket: "public", Endpoint: serve(t, &origin), Anonymous: true})
	kit.Check(t, err)
	wantRange(t, s, "file", data)
}

func TestS3ReadsAnOldVersionByItsID(t *testing.T) {
	old := kit.Data(1, 100)
	var origin kit.Origin
	origin.Put("b/file", old)
	origin.Put("b/file@v1", old)
	origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if id := r.URL.Query().Get("versionId"); id != "" {
			r.URL.Path += "@" + id
		}
		w.Header().Set("X-Amz-Version-Id", "v1")
		serve(w, r)
	})
	s, err := s3store.New(t.Context(), s3store.Options{Bucket: "b", Endpoint: serve(t, &origin)})
	kit.Check(t, err)
	obj, err := s.Stat(t.Context(), "file")
	kit.Check(t, err)
	origin.Put("b/file", kit.Data(2, 100))
	if got, err := get(t.Context(), s, obj, 10, 10); !bytes.Equal(got, old[10:20]) {
		t.Errorf("got %x, %v", got, err)
	}
}

func TestDirectoryKeepsLinksInside(t *testing.T) {
	dir, outside := t.TempDir(), filepath.Join(t.TempDir(), "secret")
	kit.WriteFile(t, outside, []byte("secret"))
	kit.Check(t, os.Symlink(outside, filepath.Join(dir, "link")))
	_, err := dirstore.New(dir).Stat(t.Context(), "link")
	wantError(t, "stat", err, fs.ErrPermission)
}

func TestLostDirectoryIsNoMissingFile(t *testing.T) {
	_, err := dirstore.New(filepath.Join(t.TempDir(), "unmounted")).Stat(t.Context(), "file")
	if !errors.Is(err, remote.ErrUnreachable) || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestDirectoryNoticesARewriteInMidRead(t *testing.T) {
	dir := t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "file"), kit.Data(1, 100))
	s := dirstore.New(dir)
	obj, err := s.Stat(t.Context(), "file")
	kit.Check(t, err)
	body, err := s.Get(t.Context(), obj, 0, 100)
	kit.Check(t, err)
	defer body.Close()
	kit.WriteFile(t, filepath.Join(dir, "file"), kit.Data(2, 101))
	_, err = io.ReadAll(body)
	wantError(t, "read", err, remote.ErrChanged)
}
