package failover_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// A bucket is an S3 in memory. As there, an ETag follows from the bytes alone.
type bucket struct {
	mu      sync.Mutex
	objects map[string]object
	changes int
	fences  int // that were ever created
	// ignoresDeleteConditions makes it like MinIO.
	ignoresDeleteConditions bool
}

type object struct {
	remote.Object
	data []byte
}

func newBucket() *bucket { return &bucket{objects: map[string]object{}} }

func (b *bucket) clone() *bucket {
	b.mu.Lock()
	defer b.mu.Unlock()
	return &bucket{objects: maps.Clone(b.objects), changes: b.changes, fences: b.fences}
}

// keys returns those of the objects in dir, sorted.
func (b *bucket) keys(dir string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(b.clone().objects)), func(key string) bool { return path.Dir(key) != dir })
}

// stored returns the bytes of the files that primaries have uploaded, sorted.
func (b *bucket) stored() (contents []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for key, o := range b.objects {
		if strings.HasPrefix(key, filesDir+"/") {
			contents = append(contents, string(o.data))
		}
	}
	slices.Sort(contents)
	return contents
}

// set creates or replaces an object, or with nil deletes it, as an operator or a bad disk would.
func (b *bucket) set(key string, data []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setLocked(key, data)
}

func (b *bucket) setLocked(key string, data []byte) {
	b.changes++
	if data == nil {
		delete(b.objects, key)
		return
	}
	etag := fmt.Sprintf(`"%x"`, crc32.Checksum(data, crc32.MakeTable(crc32.Koopman)))
	b.objects[key] = object{remote.Object{Key: key, Size: int64(len(data)), ETag: etag, ModTime: time.Now().Truncate(time.Second)}, data}
}

// A request is one call of a store.
type request struct {
	op, key string
	version remote.Object // to get, or to delete
	body    []byte
}

func (r request) String() string { return r.op + " " + r.key }

type reply struct {
	object
	page remote.Page
	err  error
}

func (b *bucket) serve(r request) (rep reply) {
	b.mu.Lock()
	defer b.mu.Unlock()
	obj, exists := b.objects[r.key]
	switch {
	case r.op == "list":
		for key, o := range b.objects {
			if path.Dir(key) == r.key && key > string(r.body) {
				rep.page.Objects = append(rep.page.Objects, o.Object)
			} else if rest, ok := strings.CutPrefix(key, r.key+"/"); ok && strings.Contains(rest, "/") {
				dir, _, _ := strings.Cut(rest, "/")
				rep.page.Dirs = append(rep.page.Dirs, r.key+"/"+dir)
			}
		}
		rep.page.Dirs = slices.Compact(slices.Sorted(slices.Values(rep.page.Dirs)))
		slices.SortFunc(rep.page.Objects, func(a, b remote.Object) int { return bytes.Compare([]byte(a.Key), []byte(b.Key)) })
		if len(rep.page.Objects) > 1000 {
			rep.page = remote.Page{Objects: rep.page.Objects[:1000], Next: rep.page.Objects[999].Key}
		}
	case r.op == "put" && exists:
		rep.err = fs.ErrExist
	case r.op == "put":
		b.setLocked(r.key, r.body)
		rep.object = b.objects[r.key]
		if strings.HasPrefix(r.key, boardDir+"/primary-") {
			b.fences++
		}
	case r.op == "stat" && !exists:
		rep.err = fs.ErrNotExist
	case r.op == "delete" && !exists:
	case r.version.ETag != "" && r.version.ETag != obj.ETag && (r.op != "delete" || !b.ignoresDeleteConditions):
		rep.err = remote.ErrChanged
	case r.op == "delete":
		b.setLocked(r.key, nil)
	default:
		rep.object = obj
	}
	return rep
}

var errNetwork = errors.New("connection reset")

// A store sends each call through a function, which is the network.
type store func(context.Context, request) reply

func (b *bucket) direct(_ context.Context, r request) reply { return b.serve(r) }

func (s store) Stat(ctx context.Context, key string) (remote.Object, error) {
	rep := s(ctx, request{op: "stat", key: key})
	return rep.Object, rep.err
}

func (s store) Get(ctx context.Context, obj remote.Object, off, n int64) (io.ReadCloser, error) {
	rep := s(ctx, request{op: "get", key: obj.Key, version: obj})
	if rep.err != nil {
		return nil, rep.err
	}
	return io.NopCloser(bytes.NewReader(rep.data[off : off+n])), nil
}

func (s store) List(ctx context.Context, dir, token string) (remote.Page, error) {
	rep := s(ctx, request{op: "list", key: dir, body: []byte(token)})
	return rep.page, rep.err
}

func (s store) Put(ctx context.Context, key string, body *io.SectionReader) (remote.Object, error) {
	data, err := io.ReadAll(io.NewSectionReader(body, 0, body.Size()))
	if err != nil {
		return remote.Object{}, err
	}
	rep := s(ctx, request{op: "put", key: key, body: data})
	return rep.Object, rep.err
}

func (s store) Delete(ctx context.Context, key string) error {
	return s(ctx, request{op: "delete", key: key}).err
}

func (s store) DeleteVersion(ctx context.Context, obj remote.Object) error {
	return s(ctx, request{op: "delete", key: obj.Key, version: obj}).err
}
