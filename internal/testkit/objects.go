package testkit

import (
	"bytes"
	"context"
	"crypto/md5"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/btree"

	"github.com/tiercache/tiercache/remote"
)

// Objects is a store in memory that lists as S3 does: a directory is there while it has a
// key, and a listing gives no headers. Its zero value is ready for use.
type Objects struct {
	// Stats, Gets and Lists count requests.
	Stats, Gets, Lists atomic.Int64

	mu      sync.Mutex
	objects btree.Map[string, object]
	delay   func(ctx context.Context, op, key string) error
}

// OnReply calls delay once each later answer has been made up. Its error replaces that.
func (s *Objects) OnReply(delay func(ctx context.Context, op, key string) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delay = delay
}

// Set creates or replaces an object.
func (s *Objects) Set(key, data string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setLocked(key, []byte(data))
}

// Unset deletes an object.
func (s *Objects) Unset(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.objects.Delete(key)
}

func (s *Objects) setLocked(key string, data []byte) object {
	obj := object{data, fmt.Sprintf(`"%x"`, md5.Sum(data)), time.Now().Truncate(time.Second)}
	s.objects.Set(key, obj)
	return obj
}

func (o object) listed(key string) remote.Object {
	return remote.Object{Key: key, Size: int64(len(o.data)), ETag: o.etag, ModTime: o.modified}
}

func (s *Objects) serve(ctx context.Context, op, key string, answer func() error) error {
	s.mu.Lock()
	err, delay := answer(), s.delay
	s.mu.Unlock()
	if delay != nil {
		if err := delay(ctx, op, key); err != nil {
			return err
		}
	}
	return err
}

// Stat implements [remote.Store]. Every object is text/plain.
func (s *Objects) Stat(ctx context.Context, key string) (described remote.Object, err error) {
	s.Stats.Add(1)
	err = s.serve(ctx, "stat", key, func() error {
		obj, ok := s.objects.Get(key)
		if !ok {
			return fs.ErrNotExist
		}
		described = obj.listed(key)
		described.ContentType = "text/plain"
		return nil
	})
	return described, err
}

// Get implements [remote.Store].
func (s *Objects) Get(ctx context.Context, version remote.Object, off, n int64) (body io.ReadCloser, err error) {
	s.Gets.Add(1)
	err = s.serve(ctx, "get", version.Key, func() error {
		obj, _ := s.objects.Get(version.Key)
		if obj.etag != version.ETag {
			return remote.ErrChanged
		}
		body = io.NopCloser(bytes.NewReader(obj.data[off:][:n]))
		return nil
	})
	return body, err
}

// List implements [remote.Store], with pages of 1,000.
func (s *Objects) List(ctx context.Context, dir, token string) (page remote.Page, err error) {
	s.Lists.Add(1)
	prefix := strings.TrimPrefix(dir+"/", "/")
	err = s.serve(ctx, "list", dir, func() error {
		n, it := 0, s.objects.Iter()
		for more := it.Seek(max(prefix, token)); more && strings.HasPrefix(it.Key(), prefix) && page.Next == ""; n++ {
			switch name, _, deeper := strings.Cut(it.Key()[len(prefix):], "/"); {
			case n == 1000:
				page.Next = it.Key()
			case remote.CheckKey(name) != nil:
				page.Omitted, more = append(page.Omitted, it.Key()), it.Next()
			case deeper:
				page.Dirs, more = append(page.Dirs, prefix+name), it.Seek(prefix+name+"0")
			default:
				page.Objects = append(page.Objects, it.Value().listed(it.Key()))
				more = it.Next()
			}
		}
		if n == 0 && dir != "" {
			return fs.ErrNotExist
		}
		return nil
	})
	return page, err
}

// Put implements [remote.Store].
func (s *Objects) Put(ctx context.Context, key string, body *io.SectionReader) (made remote.Object, err error) {
	data, err := io.ReadAll(io.NewSectionReader(body, 0, body.Size()))
	if err != nil {
		return made, err
	}
	err = s.serve(ctx, "put", key, func() error {
		if _, exists := s.objects.Get(key); exists {
			return fs.ErrExist
		}
		made = s.setLocked(key, data).listed(key)
		return nil
	})
	return made, err
}

// Delete implements [remote.Store].
func (s *Objects) Delete(ctx context.Context, key string) error {
	return s.serve(ctx, "delete", key, func() error {
		s.objects.Delete(key)
		return nil
	})
}
