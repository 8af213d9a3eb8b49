package s3_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/httpx"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestMain(m *testing.M) {
	kit.Isolate()
	_ = os.Setenv("SECRET", kit.SecretKey)
	os.Exit(m.Run())
}

const (
	prefix = "pre fix/"
	keyed  = `server: {s3: {listen: "127.0.0.1:0", domain: s3.test, keys: [
		{id: tiercache, secret: {env: SECRET}, access: write}, {id: reader, secret: {env: SECRET}}, {id: other, secret: {env: SECRET}, access: write, origins: [other]}]}}`
)

// A client signs requests with the SDK's signer, unless id is empty.
type client struct {
	*testing.T
	url, id, secret string
	clock           time.Duration
}

// A rig is a front whose buckets "bucket" and "other" are folders of one real bucket.
type rig struct {
	client
	node   *fronttest.Node
	origin *kit.S3
}

func newRig(t *testing.T, yaml string, change ...func(*policies.Origin)) *rig {
	r := &rig{origin: kit.StartS3(t, false)}
	o := r.origin.Origin()
	o.Writable, o.Revalidate, o.ListTTL, o.MissingTTL = true, policies.Never, policies.Never, policies.Never
	other := o
	o.URL, other.URL = o.URL+"/"+prefix, o.URL+"/other"
	for _, change := range change {
		change(&o)
	}
	r.node = fronttest.Open(t, yaml, map[string]policies.Origin{"bucket": o, "other": other})
	r.client = client{T: t, url: r.node.Start(t, s3.New(r.node.Node).Listen), id: kit.AccessKey, secret: kit.SecretKey}
	return r
}

type reply struct {
	status int
	header http.Header
	body   string
}

var (
	transport = httpx.NewTransport(nil)
	errorCode = regexp.MustCompile(`<Code>(\w+)</Code>`)
)

// newSigner returns one that remembers no secret.
func newSigner() *v4.Signer {
	return v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
}

func (r reply) code() string {
	if m := errorCode.FindStringSubmatch(r.body); m != nil {
		return m[1]
	}
	return ""
}

// request returns one that is signed; header is names and values by turns.
func (c client) request(method, target, body string, header ...string) *http.Request {
	req, err := http.NewRequest(method, c.url+target, bytes.NewReader([]byte(body)))
	kit.Check(c, err)
	sum := sha256.Sum256([]byte(body))
	req.Header.Set("X-Amz-Content-Sha256", hex.EncodeToString(sum[:]))
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
		if header[i] == "Host" {
			req.Host = header[i+1]
		}
	}
	if c.id != "" {
		kit.Check(c, newSigner().SignHTTP(c.Context(), c.credentials(), req, req.Header.Get("X-Amz-Content-Sha256"), "s3", "us-east-1", time.Now().Add(c.clock)))
	}
	return req
}

func (c client) credentials() aws.Credentials {
	return aws.Credentials{AccessKeyID: c.id, SecretAccessKey: c.secret}
}

func (c client) send(req *http.Request) reply {
	c.Helper()
	resp, err := transport.RoundTrip(req)
	kit.Check(c, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	kit.Check(c, err)
	return reply{resp.StatusCode, resp.Header, string(body)}
}

func (c client) do(method, target, body string, header ...string) reply {
	c.Helper()
	return c.send(c.request(method, target, body, header...))
}

// want checks a reply's status, and that its body has says in it.
func (c client) want(r reply, status int, says string) {
	c.Helper()
	if r.status != status || !strings.Contains(r.body, says) {
		c.Errorf("got %d %.300q; want %d with %q", r.status, r.body, status, says)
	}
}
