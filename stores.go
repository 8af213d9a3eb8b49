package tiercache

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"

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
	tlsConfig, err := loadTLS(o)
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

// loadTLS returns nil if the origin names no certificates.
func loadTLS(o policies.Origin) (*tls.Config, error) {
	if o.CAFile == "" && o.CertFile == "" {
		return nil, nil
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if o.CAFile != "" {
		pem, err := os.ReadFile(o.CAFile)
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		if cfg.RootCAs, err = x509.SystemCertPool(); err != nil {
			cfg.RootCAs = x509.NewCertPool()
		}
		if !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca_file: %s holds no PEM certificate", o.CAFile)
		}
	}
	if o.CertFile != "" {
		cert, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("cert_file: %w", err)
		}
		cfg.Certificates = []tls.Certificate{cert}
	}
	return cfg, nil
}
