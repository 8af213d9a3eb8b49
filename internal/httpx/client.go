// Package httpx holds what the HTTP and S3 stores share: a transport tuned for
// parallel ranges, and the checks on a reply.
package httpx

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/tiercache/tiercache/remote"
)

// NewTransport returns a transport for an origin. tlsConfig may be nil.
func NewTransport(tlsConfig *tls.Config) *http.Transport {
	// HTTP/2 would put every parallel range on one connection, and object
	// stores limit the speed of each.
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	return &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           dial,
		TLSClientConfig:       tlsConfig,
		Protocols:             &protocols,
		MaxIdleConnsPerHost:   256,
		IdleConnTimeout:       time.Minute,
		ExpectContinueTimeout: time.Second,
		DisableCompression:    true, // an object stored gzipped stays gzipped
	}
}

// A Conn is one of a transport's. A server may refuse an upload and hang up before it has read
// it, and net/http would report the failed write in place of the refusal. So that error waits a little.
type Conn struct {
	net.Conn
	// SetLinger is that of [net.TCPConn].
	SetLinger func(seconds int) error
}

func dial(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, network, addr)
	if tcp, ok := conn.(*net.TCPConn); ok {
		return &Conn{tcp, tcp.SetLinger}, nil
	}
	return conn, err
}

func (c *Conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		time.Sleep(100 * time.Millisecond)
	}
	return n, err
}

// TransportError marks an error of a round trip with the remote error that fits.
func TransportError(err error) error {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w: %w", remote.ErrRejected, err)
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok || errors.Is(err, http.ErrSchemeMismatch) {
		return fmt.Errorf("%w: the origin does not speak https: %w", remote.ErrRejected, err)
	}
	op, ok := errors.AsType[*net.OpError](err)
	switch {
	case ok && (op.Op == "dial" || op.Op == "proxyconnect"):
		// Only the text: EACCES or ENOENT here is no answer about a file.
		return fmt.Errorf("%w: %s", remote.ErrUnreachable, op.Error())
	case ok && op.Op == "remote error": // a TLS alert
		return fmt.Errorf("%w: %w", remote.ErrRejected, op)
	}
	return err
}

// LoadTLS reads PEM files of roots to trust beside the system's, and of a client
// certificate. It returns nil if none is named.
func LoadTLS(caFile, certFile, keyFile string) (*tls.Config, error) {
	if caFile == "" && certFile == "" {
		return nil, nil
	}
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		if cfg.RootCAs, err = x509.SystemCertPool(); err != nil {
			cfg.RootCAs = x509.NewCertPool()
		}
		if !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("ca_file: %s holds no PEM certificate", caFile)
		}
	}
	if certFile != "" {
		cert, err := tls.LoadX509KeyPair(certFile, keyFile)
		if err != nil {
			return nil, fmt.Errorf("cert_file: %w", err)
		}
		cfg.Certificates = []tls.Certificate{cert}
	}
	return cfg, nil
}
