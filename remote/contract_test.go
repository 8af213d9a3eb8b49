package remote_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/webdav"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

func TestMain(m *testing.M) {
	kit.Seclude()
	kit.Isolate()
	os.Exit(m.Run())
}

func newS3(t *testing.T, useTLS bool) remote.Store {
	opts := kit.StartS3(t, useTLS).Options()
	opts.Prefix, opts.UploadChecksums = "some/prefix", useTLS
	s, err := s3store.New(t.Context(), opts)
	kit.Check(t, err)
	return s
}

func newWebDAV(t *testing.T) remote.Store {
	dav := &webdav.Handler{Prefix: "/base", FileSystem: webdav.Dir(t.TempDir()), LockSystem: webdav.NewMemLS()}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// As nginx and Apache do, store only a body that arrived whole.
		if body, err := io.ReadAll(r.Body); err == nil {
			r.Body = io.NopCloser(bytes.NewReader(body))
			dav.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	s, err := httpstore.New(server.URL+"/base", httpstore.Options{})
	kit.Check(t, err)
	return s
}

func newXroot(t *testing.T) remote.Store {
	address := kit.StartXrootd(t, kit.PublicDir(t), "all.export /base r/w\nxrootd.seclib libXrdSec.so\nsec.protocol unix")
	s, err := xrootstore.New("root://"+address+"//base", xrootstore.Options{})
	kit.Check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestContract(t *testing.T) {
	for name, open := range map[string]func(*testing.T) remote.Store{
		"s3":     func(t *testing.T) remote.Store { return newS3(t, false) },
		"s3-tls": func(t *testing.T) remote.Store { return newS3(t, true) },
		"http":   newWebDAV,
		"xroot":  newXroot,
		"dir":    func(t *testing.T) remote.Store { return dirstore.New(t.TempDir()) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := contract{open(t)}
			t.Run("ranges", c.ranges)
			t.Run("empty object", c.empty)
			t.Run("missing", c.missing)
			t.Run("version is pinned", c.pinned)
			t.Run("put never replaces", c.exclusive)
			t.Run("aborted put leaves nothing", c.aborted)
			t.Run("empty directory", c.makeDir)
			if _, ok := c.Store.(remote.Replacer); ok {
				t.Run("replace", c.replace)
				t.Run("delete of one version", c.deleteVersion)
			}
			t.Run("odd keys", c.oddKeys)
			t.Run("bad keys", c.badKeys)
			t.Run("list", c.listing)
			t.Run("cancelled context", c.cancelled)
			if _, ok := c.Store.(remote.Opener); ok {
				t.Run("open", c.open)
			}
			if _, ok := c.Store.(remote.Multipart); ok {
				t.Run("multipart", c.multipart)
			}
		})
	}
}

type contract struct{ remote.Store }

func (c contract) put(t *testing.T, key string, data []byte) remote.Object {
	t.Helper()
	obj, err := c.Put(t.Context(), key, kit.Section(data))
	kit.Check(t, err)
	return obj
}

func get(ctx context.Context, s remote.Store, obj remote.Object, off, n int64) ([]byte, error) {
	body, err := s.Get(ctx, obj, off, n)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}

func (c contract) list(t *testing.T, dir string) (keys, dirs []string) {
	t.Helper()
	for token := ""; ; {
		page, err := c.List(t.Context(), dir, token)
		kit.Check(t, err)
		for _, obj := range page.Objects {
			keys = append(keys, obj.Key)
		}
		dirs = append(dirs, page.Dirs...)
		token = page.Next
		if token == "" {
			slices.Sort(keys)
			slices.Sort(dirs)
			return keys, dirs
		}
	}
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

func (c contract) ranges(t *testing.T) {
	data := kit.Data(1, 100_000)
	put := c.put(t, "ranges/file", data)
	obj, err := c.Stat(t.Context(), "ranges/file")
	kit.Check(t, err)
	if obj.Key != "ranges/file" || obj.Size != 100_000 || !obj.Versioned() || !obj.SameVersion(put) {
		t.Fatalf("Stat gave %+v after Put gave %+v", obj, put)
	}
	for _, r := range [][2]int64{{0, 100_000}, {0, 1}, {99_999, 1}, {1, 99_998}, {4096, 65_536}} {
		got, err := get(t.Context(), c, obj, r[0], r[1])
		if err != nil || !bytes.Equal(got, data[r[0]:][:r[1]]) {
			t.Errorf("range %v: %d bytes, error %v", r, len(got), err)
		}
	}
}

func (c contract) empty(t *testing.T) {
	if obj := c.put(t, "empty", nil); obj.Size != 0 {
		t.Errorf("size %d", obj.Size)
	}
}

func (c contract) missing(t *testing.T) {
	c.put(t, "missing/there", []byte("x"))
	for _, key := range []string{"missing/not", "missing", "missing/there/below"} {
		_, err := c.Stat(t.Context(), key)
		wantError(t, "stat "+key, err, fs.ErrNotExist)
	}
	kit.Check(t, c.Delete(t.Context(), "missing/not"))
	_ = c.Delete(t.Context(), "missing") // a directory, whose files must stay
	_, err := c.Stat(t.Context(), "missing/there")
	kit.Check(t, err)
	_, err = c.List(t.Context(), "missing/not", "")
	wantError(t, "list", err, fs.ErrNotExist)
}

func (c contract) pinned(t *testing.T) {
	for _, size := range []int{1000, 10, 2000} {
		key := fmt.Sprint("pinned/", size)
		old := c.put(t, key, kit.Data(1, 1000))
		kit.Check(t, c.Delete(t.Context(), key))
		_, err := get(t.Context(), c, old, 500, 100)
		wantError(t, "get of a deleted object", err, remote.ErrChanged)
		// A file system's clock may not have moved between the two writes.
		kit.Eventually(t, "a new version", func() bool {
			kit.Check(t, c.Delete(t.Context(), key))
			return !c.put(t, key, kit.Data(2, size)).SameVersion(old)
		})
		_, err = get(t.Context(), c, old, 500, 100)
		wantError(t, "get of a replaced object", err, remote.ErrChanged)
	}
}

func (c contract) replace(t *testing.T) {
	old, store := c.put(t, "replaced", []byte("first")), c.Store.(remote.Replacer)
	obj, err := store.Replace(t.Context(), old, kit.Section([]byte("second")))
	kit.Check(t, err)
	_, err = store.Replace(t.Context(), old, kit.Section([]byte("third")))
	wantError(t, "replacing an old version", err, remote.ErrChanged)
	if got, err := get(t.Context(), c, obj, 0, 6); string(got) != "second" {
		t.Errorf("got %q, %v", got, err)
	}
}

func (c contract) deleteVersion(t *testing.T) {
	old, store := c.put(t, "deleted", []byte("first")), c.Store.(remote.VersionDeleter)
	kit.Check(t, store.DeleteVersion(t.Context(), old))
	kit.Check(t, store.DeleteVersion(t.Context(), old))
	obj := c.put(t, "deleted", []byte("second"))
	wantError(t, "deleting an old version", store.DeleteVersion(t.Context(), old), remote.ErrChanged)
	if got, err := get(t.Context(), c, obj, 0, 6); string(got) != "second" {
		t.Errorf("got %q, %v", got, err)
	}
}

func (c contract) makeDir(t *testing.T) {
	for range 2 {
		kit.Check(t, c.Store.(remote.DirMaker).MakeDir(t.Context(), "made/empty"))
	}
	_, dirs := c.list(t, "made")
	if keys, _ := c.list(t, "made/empty"); len(keys) > 0 || !slices.Equal(dirs, []string{"made/empty"}) {
		t.Errorf("listed %q, and in that %q", dirs, keys)
	}
}

func (c contract) exclusive(t *testing.T) {
	obj := c.put(t, "exclusive", []byte("first"))
	_, err := c.Put(t.Context(), "exclusive", kit.Section([]byte("second")))
	wantError(t, "second put", err, fs.ErrExist)
	if got, err := get(t.Context(), c, obj, 0, 5); string(got) != "first" {
		t.Errorf("got %q, %v", got, err)
	}
}

// abortAt cancels a context, and fails, when it is read past its middle.
type abortAt struct{ cancel func() }

func (a abortAt) ReadAt(p []byte, off int64) (int, error) {
	if off > 1<<20 {
		a.cancel()
		return 0, context.Canceled
	}
	return len(p), nil
}

func (c contract) aborted(t *testing.T) {
	c.put(t, "aborted/other", []byte("x"))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := c.Put(ctx, "aborted/file", io.NewSectionReader(abortAt{cancel}, 0, 2<<20)); err == nil {
		t.Fatal("the put succeeded")
	}
	if keys, _ := c.list(t, "aborted"); !slices.Equal(keys, []string{"aborted/other"}) {
		t.Errorf("left %q", keys)
	}
}

func (c contract) oddKeys(t *testing.T) {
	keys := []string{"odd/a b", "odd/a+b", "odd/a%20b", "odd/100%", "odd/a?b=c", "odd/a#b", "odd/é", "odd/a&b;<c>"}
	if _, ok := c.Store.(*xrootstore.Store); ok { // the rest of an xroot path is no part of the name
		keys = slices.DeleteFunc(keys, func(key string) bool { return strings.Contains(key, "?") })
	}
	slices.Sort(keys)
	for _, key := range keys {
		c.put(t, key, []byte(key))
	}
	for _, key := range keys {
		obj, err := c.Stat(t.Context(), key)
		kit.Check(t, err)
		if got, err := get(t.Context(), c, obj, 0, obj.Size); string(got) != key {
			t.Errorf("%q holds %q, %v", key, got, err)
		}
	}
	if got, _ := c.list(t, "odd"); !slices.Equal(got, keys) {
		t.Errorf("listed %q, want %q", got, keys)
	}
}

func (c contract) badKeys(t *testing.T) {
	for _, key := range []string{"../x", "a/../../x", "/x", "a//b", "a\x00"} {
		_, err := c.Stat(t.Context(), key)
		wantError(t, "stat "+key, err, fs.ErrInvalid)
		_, err = c.Put(t.Context(), key, kit.Section(nil))
		wantError(t, "put "+key, err, fs.ErrInvalid)
		wantError(t, "delete "+key, c.Delete(t.Context(), key), fs.ErrInvalid)
	}
}

func (c contract) listing(t *testing.T) {
	var want []string
	for i := range 1010 { // more than a page of S3's
		want = append(want, fmt.Sprintf("list/%04d", i))
		c.put(t, want[i], []byte("x"))
	}
	c.put(t, "list/sub/deep/file", []byte("x"))
	c.put(t, "list-sibling", []byte("x"))
	keys, dirs := c.list(t, "list")
	if !slices.Equal(keys, want) || !slices.Equal(dirs, []string{"list/sub"}) {
		t.Errorf("listed %d keys and the directories %q", len(keys), dirs)
	}
	keys, dirs = c.list(t, "")
	if !slices.Contains(keys, "list-sibling") || !slices.Contains(dirs, "list") {
		t.Errorf("the top has %q and %q", keys, dirs)
	}
}

func (c contract) cancelled(t *testing.T) {
	obj := c.put(t, "cancelled", []byte("x"))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := c.Stat(ctx, obj.Key)
	wantError(t, "stat", err, context.Canceled)
	_, err = c.Get(ctx, obj, 0, 1)
	wantError(t, "get", err, context.Canceled)
	_, err = c.List(ctx, "", "")
	wantError(t, "list", err, context.Canceled)
	_, err = c.Put(ctx, "cancelled2", kit.Section(nil))
	wantError(t, "put", err, context.Canceled)
	wantError(t, "delete", c.Delete(ctx, obj.Key), context.Canceled)
}

func (c contract) multipart(t *testing.T) {
	ctx, store, data := t.Context(), c.Store.(remote.Multipart), kit.Data(1, 6<<20)
	upload := func(key string) (string, []remote.Part) {
		id, err := store.BeginUpload(ctx, key)
		kit.Check(t, err)
		parts := make([]remote.Part, 2)
		for i, body := range []*io.SectionReader{ // the first is sent again
			kit.Section(make([]byte, 5<<20)), io.NewSectionReader(kit.Section(data), 5<<20, 1<<20), kit.Section(data[:5<<20]),
		} {
			parts[i%2], err = store.PutPart(ctx, key, id, i%2+1, body)
			kit.Check(t, err)
		}
		return id, parts
	}
	id, parts := upload("parts")
	obj, err := store.CompleteUpload(ctx, "parts", id, parts)
	kit.Check(t, err)
	if got, err := get(ctx, c, obj, 0, obj.Size); !bytes.Equal(got, data) {
		t.Errorf("got %d wrong bytes, %v", len(got), err)
	}
	if id, err = store.BeginUpload(ctx, "parts"); err == nil { // some refuse at once
		kit.Check(t, store.AbortUpload(ctx, "parts", id))
		id, parts = upload("parts")
		_, err = store.CompleteUpload(ctx, "parts", id, parts)
	}
	wantError(t, "completing over an object", err, fs.ErrExist)

	id, parts = upload("dropped")
	kit.Check(t, store.AbortUpload(ctx, "dropped", ""))
	kit.Check(t, store.AbortUpload(ctx, "dropped", id))
	_, err = store.CompleteUpload(ctx, "dropped", id, parts)
	wantError(t, "completing an aborted upload", err, fs.ErrNotExist)
}

func (c contract) open(t *testing.T) {
	data, opener := kit.Data(1, 1000), c.Store.(remote.Opener)
	obj := c.put(t, "opened", data)
	for want, sent := range map[remote.Want][2]int64{
		{Offset: 10, Length: 5}: {10, 15}, {Length: 5000}: {0, 1000}, {Offset: -1, Length: 8}: {992, 1000}, {Offset: -1, Length: 5000}: {0, 1000},
	} {
		got, err := opener.Open(t.Context(), "opened", want)
		kit.Check(t, err)
		body, err := io.ReadAll(got.Body)
		kit.Check(t, errors.Join(err, got.Body.Close()))
		if !got.Object.SameVersion(obj) || [2]int64{got.Start, got.End} != sent || !bytes.Equal(body, data[sent[0]:sent[1]]) {
			t.Errorf("for %+v: %+v", want, got)
		}
	}
	if _, err := opener.Open(t.Context(), "never there", remote.Want{Length: 1}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing: %v", err)
	}
}
