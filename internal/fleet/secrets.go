package fleet

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"slices"

	"github.com/tiercache/tiercache/policies"
)

var errStranger = errors.New("the peer does not have the cluster's secret")

// keys are what follows from a node's secrets. The first of each list is that of its own.
//
// A secret gives one key for gossip, and one key pair for TLS. All members have the same pair,
// so whoever can sign with it has the secret, and no authority or expiry is needed.
type keys struct {
	gossip      [][]byte
	accepted    []ed25519.PublicKey
	certificate tls.Certificate
}

func deriveKeys(secrets []string) (*keys, error) {
	k := new(keys)
	for i, secret := range secrets {
		both, err := hkdf.Key(sha256.New, []byte(secret), nil, "tiercache cluster 1", 32+ed25519.SeedSize)
		if err != nil {
			return nil, err
		}
		private := ed25519.NewKeyFromSeed(both[32:])
		k.gossip, k.accepted = append(k.gossip, both[:32]), append(k.accepted, private.Public().(ed25519.PublicKey))
		if i == 0 {
			template := &x509.Certificate{SerialNumber: big.NewInt(1)}
			der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
			if err != nil {
				return nil, err
			}
			k.certificate = tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
		}
	}
	return k, nil
}

// Prepare implements [engine.Fleet].
func (f *Fleet) Prepare(cfg policies.Cluster) (apply func(), err error) {
	secrets, err := cfg.LoadSecrets()
	if err != nil {
		return nil, err
	}
	k, err := deriveKeys(secrets)
	return func() {
		f.keys.Store(k)
		for _, key := range k.gossip {
			_ = f.keyring.AddKey(key) // they are of the right length
		}
		_ = f.keyring.UseKey(k.gossip[0])
		for _, old := range slices.Backward(slices.Clone(f.keyring.GetKeys())) { // RemoveKey shifts the later ones under their readers
			if !slices.ContainsFunc(k.gossip, func(key []byte) bool { return bytes.Equal(key, old) }) {
				_ = f.keyring.RemoveKey(old)
			}
		}
		f.transport.CloseIdleConnections()
	}, err
}

// authenticate returns nil if the other end has one of the secrets that are accepted now.
func (f *Fleet) authenticate(state tls.ConnectionState) error {
	if len(state.PeerCertificates) > 0 && slices.ContainsFunc(f.keys.Load().accepted, func(key ed25519.PublicKey) bool { return key.Equal(state.PeerCertificates[0].PublicKey) }) {
		return nil
	}
	return errStranger
}

// tlsConfig is for both ends.
func (f *Fleet) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		// TLS still checks that the other end holds the key of its certificate, and authenticate that this is ours.
		InsecureSkipVerify: true, ClientAuth: tls.RequireAnyClientCert, VerifyConnection: f.authenticate,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &f.keys.Load().certificate, nil },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &f.keys.Load().certificate, nil },
	}
}
