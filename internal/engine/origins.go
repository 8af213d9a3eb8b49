package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
	"github.com/tiercache/tiercache/remote/xrootstore"
	"github.com/tiercache/tiercache/tiers"
)

// sourceOf identifies what an origin's name stands for, so that files are not
// taken for those of another store that has been given the same name.
func sourceOf(o policies.Origin, store remote.Store) uint32 {
	if s3, ok := store.(*s3store.Store); ok {
		o.Endpoint = s3.Endpoint() // it may come from the environment
	}
	return crc32.ChecksumIEEE([]byte(o.Endpoint + " " + strings.TrimSuffix(o.URL, "/")))
}

// process keeps the locations that mean something only here apart from those of other nodes.
var process = rand.Text()

// locationOf says where an origin's keys lie, in a form that does not depend on how they are reached.
// Two origins have one object if their locations, followed by its keys, are the same.
func locationOf(name string, o policies.Origin, store remote.Store) string {
	u, err := url.Parse(o.URL)
	switch s3, isS3 := store.(*s3store.Store); {
	case isS3:
		bucket := s3.Bucket()
		return path.Join(hostOf(s3.Endpoint()), bucket.Name, bucket.Prefix) + "/"
	case o.URL == "" && reflect.ValueOf(store).Kind() == reflect.Pointer:
		return fmt.Sprintf("store %s %p/", process, store)
	case o.URL == "" || err != nil:
		return "origin " + process + " " + name + "/"
	case u.Scheme == "file":
		dir, _ := filepath.EvalSymlinks(u.Path)
		return path.Join("file:", cmp.Or(dir, u.Path)) + "/"
	}
	return path.Join(hostOf(o.URL), u.Path) + "/"
}

// hostOf returns the host and port of an endpoint, with one name for the loopback address.
func hostOf(endpoint string) string {
	u, err := url.Parse(strings.ToLower(endpoint))
	if err != nil {
		return endpoint
	}
	return strings.Replace(u.Host, "localhost", "127.0.0.1", 1)
}

func (en *Engine) source(origin string) uint32 {
	en.mu.RLock()
	defer en.mu.RUnlock()
	return en.mu.sources[origin]
}

// owner returns whom to charge for a file that the index names, unless it came
// from another source. The files of an origin that is not configured are kept,
// so that one start with the wrong flags does not empty the cache.
func (en *Engine) owner(shard tiers.Name, source uint32) (charge tiers.Account, configured, ok bool) {
	origin, prefix := shard.Origin, shard.Key
	en.mu.Lock()
	defer en.mu.Unlock()
	if known, ok := en.mu.sources[origin]; ok && known != source {
		return charge, false, false
	}
	en.mu.sources[origin] = source
	name := shardName{origin, prefix}
	if s := en.shardLocked(name); s != nil {
		return s.counters.Account(), true, true
	}
	if en.mu.dormant[name] == nil {
		en.mu.dormant[name] = en.newShardStateLocked(name)
	}
	return en.mu.dormant[name].counters.Account(), false, true
}

// checkSources comes before a reload. It drops the kept files of an origin that
// is being added, if its name now stands for another store.
func (en *Engine) checkSources(cfg *policies.Config, stores map[string]remote.Store) error {
	if err := en.table.AwaitReady(context.Background()); err != nil {
		return err
	}
	var dropped []*tiers.Entry
	for name, o := range cfg.Origins {
		switch {
		case sourceOf(o, stores[name]) == en.source(name):
		case en.origin(name) != nil:
			return invalid("changing origins.%s.endpoint, here through the AWS environment, needs a restart", name)
		default:
			dropped = append(dropped, en.table.Within(tiers.Name{Origin: name})...)
		}
	}
	if dropped == nil {
		return nil
	}
	for _, e := range dropped {
		if e.Ref() {
			e.Retire()
			e.Close()
		}
	}
	_ = en.keeper.Sync() // if it fails, the index is not used again without the change
	return nil
}

// newStore returns the store that a valid origin describes.
func newStore(o policies.Origin) (remote.Store, error) {
	if o.URL == "" {
		return nil, errors.New("it has no url")
	}
	u, err := url.Parse(o.URL)
	if err != nil {
		return nil, err
	}
	o, err = o.LoadSecrets()
	if err != nil {
		return nil, err
	}
	tlsConfig, err := httpx.LoadTLS(o.CAFile, o.CertFile, o.KeyFile)
	if err != nil {
		return nil, err
	}
	switch u.Scheme {
	case "file":
		return dirstore.New(u.Path), nil
	case "root", "roots":
		return xrootstore.New(o.URL, xrootstore.Options{TLS: tlsConfig, Token: string(o.BearerToken)})
	case "s3":
		return s3store.New(context.Background(), s3store.Options{
			Bucket: u.Host, Prefix: u.Path, Endpoint: o.Endpoint, Region: o.Region, PathStyle: o.PathStyle,
			Anonymous: o.Anonymous, AccessKey: o.AccessKey, SecretKey: string(o.SecretKey), TLS: tlsConfig,
			UploadChecksums: o.UploadChecksums, RequesterPays: o.RequesterPays, Profile: o.Profile, RoleARN: o.RoleARN,
		})
	}
	header := http.Header{}
	for name, value := range o.Headers {
		header.Set(name, string(value))
	}
	if o.BearerToken != "" {
		header.Set("Authorization", "Bearer "+string(o.BearerToken))
	}
	return httpstore.New(o.URL, httpstore.Options{Header: header, TLS: tlsConfig})
}
