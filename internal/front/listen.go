package front

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"

	"github.com/tiercache/tiercache/policies"
)

func loadTLS(files policies.ServerTLS) (*tls.Config, error) {
	if files.CertFile == "" {
		return nil, nil
	}
	cert, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	if err != nil {
		return nil, err
	}
	cfg := &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
	if files.ClientCAFile != "" {
		pem, err := os.ReadFile(files.ClientCAFile)
		if err != nil {
			return nil, err
		}
		cfg.ClientAuth, cfg.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		if !cfg.ClientCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", files.ClientCAFile)
		}
	}
	return cfg, nil
}

// TLS returns a configuration that follows reloads, or nil if there is no certificate.
func (n *Node) TLS() *tls.Config {
	if n.Settings().tls == nil {
		return nil
	}
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return n.Settings().tls, nil }}
}
