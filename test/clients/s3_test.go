// Package clients_test drives the fronts with the stock clients of their protocols.
package clients_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/minio/minio-go/v7"
	miniocredentials "github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

const (
	keyID, secret = "client", "the-clients-secret"
	mib           = 1 << 20
	// python is the one for which Debian installs modules.
	python = "/usr/bin/python3"
)

func TestMain(m *testing.M) {
	kit.Seclude()
	kit.Isolate()
	_ = os.Setenv("SECRET", secret)
	os.Exit(m.Run())
}

// startS3 returns a front with the bucket "lake". cert may be nil.
func startS3(t *testing.T, cert *kit.Cert) (node *fronttest.Node, url string) {
	origin, secure := kit.StartS3(t, false).Origin(), ""
	origin.URL, origin.Writable = origin.URL+"/under", true
	if cert != nil {
		secure = fmt.Sprintf("tls: {cert_file: %q, key_file: %q},", cert.CertFile, cert.KeyFile)
	}
	node = fronttest.Open(t, "server: {"+secure+` s3: {listen: "127.0.0.1:0", keys: {id: client, secret: {env: SECRET}, access: write}}}`,
		map[string]policies.Origin{"lake": origin})
	return node, node.Start(t, s3.New(node.Node).Listen)
}

func run(t *testing.T, env []string, program string, args ...string) string {
	t.Helper()
	out, err := try(t, env, program, args...)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return out
}

func try(t *testing.T, env []string, program string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, kit.Program(t, program, "see .ci/run for its package"), args...)
	cmd.Env = append(os.Environ(), append(env, "HOME="+t.TempDir(), "LC_ALL=C.UTF-8")...)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

var awsEnv = []string{"AWS_ACCESS_KEY_ID=" + keyID, "AWS_SECRET_ACCESS_KEY=" + secret, "AWS_DEFAULT_REGION=eu-west-1"}

// newTree returns a directory with one file that is large enough to go in parts.
func newTree(t *testing.T) string {
	dir := kit.PublicDir(t)
	for name, size := range map[string]int{"empty": 0, "a b+c%é": 1, "d/e/f": 300_000, "d-e": 5, "large": 9 * mib} {
		kit.WriteSettled(t, filepath.Join(dir, name), kit.Data(uint64(size), size), 1e9)
	}
	return dir
}

func TestAWSSyncsUpAndDown(t *testing.T) {
	node, url := startS3(t, nil)
	command := func(args ...string) string {
		return run(t, awsEnv, "aws", append([]string{"--endpoint-url", url, "s3"}, args...)...)
	}
	tree := newTree(t)
	command("sync", tree, "s3://lake/t")
	shard, err := node.Cache.Shard("lake", "t")
	kit.Check(t, errors.Join(err, node.Cache.Sync(t.Context()), shard.Evict("large")))
	for range 2 {
		down := t.TempDir()
		command("sync", "s3://lake/t", down)
		run(t, nil, "diff", "-r", tree, down)
		kit.Check(t, node.Cache.Sync(t.Context()))
	}
	if n := node.Cache.Stats().Tier3.DownloadedBytes; n != 9*mib {
		t.Errorf("two runs downloaded %d bytes, and not the one file that was evicted", n)
	}
	command("mv", "s3://lake/t/large", "s3://lake/moved")
	if left := command("ls", "--recursive", "s3://lake"); !strings.Contains(left, " moved") || strings.Contains(left, "large") {
		t.Errorf("after a move:\n%s", left)
	}
}

func TestS3cmd(t *testing.T) {
	_, url := startS3(t, nil)
	host := strings.TrimPrefix(url, "http://")
	command := func(args ...string) string {
		return run(t, nil, "s3cmd", append([]string{"--config=/dev/null", "--no-ssl", "--host=" + host, "--host-bucket=" + host,
			"--access_key=" + keyID, "--secret_key=" + secret, "--multipart-chunk-size-mb=5"}, args...)...)
	}
	tree, down := newTree(t), t.TempDir()
	command("sync", tree+"/", "s3://lake/t/")
	command("sync", "s3://lake/t/", down+"/")
	run(t, nil, "diff", "-r", tree, down)
	command("del", "--recursive", "s3://lake/t/")
	if left := command("ls", "--recursive", "s3://lake"); left != "" {
		t.Errorf("after a delete:\n%s", left)
	}
}

func TestBoto3(t *testing.T) {
	cert := kit.NewCert(t)
	for _, serving := range []*kit.Cert{nil, &cert} {
		_, url := startS3(t, serving)
		run(t, append(awsEnv, "AWS_CA_BUNDLE="+cert.CertFile), python, filepath.Join("testdata", "boto3_client.py"), url)
	}
}

// Over TLS the SDK puts its checksum in a trailer.
func TestGoSDK(t *testing.T) {
	cert := kit.NewCert(t)
	_, url := startS3(t, &cert)
	c := sdk.New(sdk.Options{
		BaseEndpoint: &url, Region: "us-east-1", UsePathStyle: true, Credentials: credentials.NewStaticCredentialsProvider(keyID, secret, ""),
		HTTPClient:                 &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.Pool}}},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
	})
	for _, size := range []int{0, 1, 128 << 10, mib + 1} {
		data := kit.Data(1, size)
		put, err := c.PutObject(t.Context(), &sdk.PutObjectInput{Bucket: new("lake"), Key: new("k"), Body: bytes.NewReader(data)})
		kit.Check(t, err)
		got, err := c.GetObject(t.Context(), &sdk.GetObjectInput{Bucket: new("lake"), Key: new("k"), IfMatch: put.ETag})
		kit.Check(t, err)
		body, err := io.ReadAll(got.Body)
		kit.Check(t, got.Body.Close())
		if err != nil || !bytes.Equal(body, data) {
			t.Errorf("%d bytes came back as %d: %v", size, len(body), err)
		}
	}
}

// Without TLS, minio-go signs each chunk, and the trailer if there is one.
func TestMinio(t *testing.T) {
	_, url := startS3(t, nil)
	for _, checksum := range []minio.ChecksumType{minio.ChecksumNone, minio.ChecksumCRC32C, minio.ChecksumCRC64NVME} {
		c, err := minio.New(strings.TrimPrefix(url, "http://"), &minio.Options{Creds: miniocredentials.NewStaticV4(keyID, secret, ""), TrailingHeaders: checksum.IsSet()})
		kit.Check(t, err)
		for _, size := range []int{0, 100_000, 6 * mib} {
			data := kit.Data(uint64(checksum), size)
			_, err = c.PutObject(t.Context(), "lake", "k", bytes.NewReader(data), int64(size), minio.PutObjectOptions{PartSize: 5 * mib, Checksum: checksum})
			kit.Check(t, err)
			obj, err := c.GetObject(t.Context(), "lake", "k", minio.GetObjectOptions{})
			kit.Check(t, err)
			body, err := io.ReadAll(obj)
			kit.Check(t, obj.Close())
			if err != nil || !bytes.Equal(body, data) {
				t.Errorf("with %v, %d bytes came back as %d: %v", checksum, size, len(body), err)
			}
		}
	}
}
