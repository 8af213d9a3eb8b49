package tiercache

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/dirstore"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
)

// newStore returns the store that a valid origin describes.
func newStore(o policies.Origin) (remote.Store, error) {
	if o.URL == "" {
		return nil, errors.New("it has no url")
	}
	u, err := url.Parse(o.URL)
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
	case "s3":
		return s3store.New(context.Background(), s3store.Options{
			Bucket: u.Host, Prefix: u.Path, Endpoint: o.Endpoint, Region: o.Region, PathStyle: o.PathStyle,
			Anonymous: o.Anonymous, AccessKey: o.AccessKey, SecretKey: string(o.SecretKey), TLS: tlsConfig,
			UploadChecksums: o.UploadChecksums,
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
