package testkit

import (
	"bytes"
	"crypto/tls"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote/s3store"
)

// The credentials and the bucket of an [S3].
const (
	AccessKey = "tiercache"
	SecretKey = "tiercache-test-secret"
	Bucket    = "bucket"
)

// S3 is a running versitygw, which checks signatures and preconditions.
type S3 struct {
	Endpoint string
	// Dir is where it keeps the bucket.
	Dir  string
	Cert *Cert
	// Store reaches the bucket directly.
	Store *s3store.Store
	// Stop kills the server. The end of the test does too.
	Stop func()
}

// StartS3 starts a server with one empty bucket.
func StartS3(t testing.TB, useTLS bool) *S3 {
	t.Helper()
	program := Program(t, "versitygw", "run make bin/versitygw")
	addr, root := FreeAddress(t), t.TempDir()
	s := &S3{Endpoint: "http://" + addr, Dir: filepath.Join(root, Bucket)}
	Check(t, os.Mkdir(s.Dir, 0o755))
	args := []string{"-q", "--keep-alive", "-p", addr, "-a", AccessKey, "-s", SecretKey}
	if useTLS {
		s.Cert, s.Endpoint = new(NewCert(t)), "https://"+addr
		args = append(args, "--cert", s.Cert.CertFile, "--key", s.Cert.KeyFile)
	}
	s.Stop = Start(t, exec.Command(program, append(args, "posix", "--versioning-dir", t.TempDir(), root)...))
	Eventually(t, "versitygw to listen", func() bool { return Listening(addr) })

	var err error
	s.Store, err = s3store.New(t.Context(), s.Options())
	Check(t, err)
	t.Cleanup(func() { _ = s.Store.Close() })
	return s
}

// Options returns the options of a store on the bucket.
func (s *S3) Options() s3store.Options {
	opts := s3store.Options{Bucket: Bucket, Endpoint: s.Endpoint, AccessKey: AccessKey, SecretKey: SecretKey}
	if s.Cert != nil {
		opts.TLS = &tls.Config{RootCAs: s.Cert.Pool}
	}
	return opts
}

// Origin returns the configuration of an origin on the bucket.
func (s *S3) Origin() policies.Origin {
	o := policies.Origin{URL: "s3://" + Bucket, Endpoint: s.Endpoint, AccessKey: AccessKey, SecretKey: SecretKey}
	if s.Cert != nil {
		o.CAFile = s.Cert.CertFile
	}
	return o
}

// Put creates an object.
func (s *S3) Put(t testing.TB, key string, data []byte) {
	t.Helper()
	_, err := s.Store.Put(t.Context(), key, Section(data))
	Check(t, err)
}

// Section returns a reader of data.
func Section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

// Uploads returns how many multipart uploads are open.
func (s *S3) Uploads() int {
	open, _ := filepath.Glob(filepath.Join(s.Dir, ".sgwtmp", "multipart", "*", "*"))
	return len(open)
}
