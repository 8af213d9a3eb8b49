package freshness_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"testing"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/front/server"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote/s3store"
)

// A route is one way to an object through a node: a front, and one of the two origins that have it.
type route struct {
	front  string // "api", "http" or "s3"
	origin string
	// name is the object's key in that origin.
	name string
}

// A node has the whole bucket as the origin "all", and its directory d as "part".
type node struct {
	*fronttest.Node
	t       *testing.T
	clients map[string]*http.Client
}

// newNode starts a node whose origins have those YAML settings.
func newNode(t *testing.T, o http.Handler, settings string) *node {
	var stores []tiercache.Option
	for name, prefix := range map[string]string{"all": "", "part": "d"} {
		store, err := s3store.New(t.Context(), s3store.Options{
			Bucket: "bucket", Prefix: prefix, Endpoint: "http://127.0.0.1", AccessKey: "test", SecretKey: "test", Transport: kit.Pipe(t, o),
		})
		kit.Check(t, err)
		stores = append(stores, tiercache.WithStore(name, store))
	}
	yaml := fmt.Sprintf("{block_size: 32KiB, tier1: {capacity: 256KiB}, tier2: {capacity: 8MiB}, "+
		"origins: {all: {writable: true, shard_depth: 0, %s}, part: {writable: true, %[1]s}}}", settings)
	n := &node{Node: fronttest.Open(t, yaml, nil, stores...), t: t}
	n.clients = map[string]*http.Client{
		"http": {Transport: kit.Pipe(t, server.New(n.Node.Node))},
		"s3":   {Transport: kit.Pipe(t, s3.New(n.Node.Node))},
	}
	return n
}

func (n *node) shard(origin, prefix string) *tiercache.Shard {
	s, err := n.Cache.Shard(origin, prefix)
	kit.Check(n.t, err)
	return s
}

var errBrokeOff = errors.New("the reply broke off")

// do sends a request; header is names and values by turns.
func (n *node) do(r route, method string, body []byte, header ...string) (*http.Response, []byte, error) {
	path := map[string]string{"http": "/data/", "s3": "/"}[r.front] + r.origin + "/" + r.name
	req, err := http.NewRequestWithContext(n.t.Context(), method, "http://127.0.0.1"+path, bytes.NewReader(body))
	kit.Check(n.t, err)
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	resp, err := n.clients[r.front].Do(req)
	if err != nil {
		return nil, nil, errors.Join(errBrokeOff, err)
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(resp.Body)
	switch {
	case err != nil:
		return resp, data, errors.Join(errBrokeOff, err)
	case resp.StatusCode == http.StatusNotFound:
		return resp, data, fs.ErrNotExist
	case resp.StatusCode/100 != 2:
		return resp, data, fmt.Errorf("%s: %s", resp.Status, data)
	}
	return resp, data, nil
}

// read returns bytes [from, to) of an object.
func (n *node) read(r route, from, to int) ([]byte, error) {
	if r.front != "api" {
		_, data, err := n.do(r, http.MethodGet, nil, "Range", fmt.Sprintf("bytes=%d-%d", from, to-1))
		return data, err
	}
	f, err := n.shard(r.origin, "").Open(n.t.Context(), r.name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data := make([]byte, to-from)
	_, err = f.ReadAt(data, int64(from))
	return data, err
}

// write gives an object the value v. Only the S3 front can replace one.
func (n *node) write(r route, v value) (err error) {
	ctx := n.t.Context()
	switch {
	case r.front == "api" && v == absent:
		return n.shard(r.origin, "").Remove(ctx, r.name)
	case r.front == "api":
		return create(ctx, n.shard(r.origin, ""), r.name, v)
	case v == absent:
		_, _, err = n.do(r, http.MethodDelete, nil)
	default:
		_, _, err = n.do(r, http.MethodPut, v.bytes())
	}
	return err
}

func create(ctx context.Context, s *tiercache.Shard, name string, v value) error {
	w, err := s.Create(ctx, name)
	if err != nil {
		return err
	}
	defer func() { _ = w.Abort() }()
	if _, err := w.Write(v.bytes()); err != nil {
		return err
	}
	return w.Close()
}
