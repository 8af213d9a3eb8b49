package s3store_test

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tiercache/tiercache/internal/s3x"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/s3store"
)

func TestMain(m *testing.M) {
	kit.Isolate()
	os.Exit(m.Run())
}

// open returns a store on a server that handle plays, one request at a time.
func open(t *testing.T, opts s3store.Options, handle http.HandlerFunc) *s3store.Store {
	var mu sync.Mutex
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		handle(w, r)
	}))
	t.Cleanup(server.Close)
	opts.Bucket, opts.Endpoint = cmp.Or(opts.Bucket, "b"), server.URL
	s, err := s3store.New(t.Context(), opts)
	kit.Check(t, err)
	return s
}

// relay returns the status of a relayed request; header is names and values by turns.
func relay(t *testing.T, s *s3store.Store, r s3x.Request, header ...string) int {
	t.Helper()
	r.Header = http.Header{}
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	resp, err := s.Bucket().Send(t.Context(), r)
	kit.Check(t, err)
	defer resp.Body.Close()
	return resp.StatusCode
}

func TestConditionsHoldOnGCS(t *testing.T) {
	generation, colour := 0, ""
	s := open(t, s3store.Options{}, func(w http.ResponseWriter, r *http.Request) {
		wanted := r.Header.Get("X-Goog-If-Generation-Match")
		switch {
		case kit.AsGoogle(w, r):
		case wanted != "" && wanted != fmt.Sprint(generation):
			w.WriteHeader(http.StatusPreconditionFailed)
		case r.Method == http.MethodPut:
			generation, colour = generation+1, r.Header.Get("X-Goog-Meta-Colour")
		case r.Method == http.MethodDelete:
			generation = 0
		case generation == 0:
			w.WriteHeader(http.StatusNotFound)
		default:
			w.Header().Set("ETag", fmt.Sprintf(`"e%d"`, generation))
			w.Header().Set("X-Goog-Generation", fmt.Sprint(generation))
		}
	})
	put := func(header ...string) int {
		r := s3x.Request{Method: http.MethodPut, Key: "f", Body: strings.NewReader("x"), Length: 1, Trailer: "X-Amz-Checksum-Crc32", Checksum: func() string { return "jNwWgw==" }}
		return relay(t, s, r, append(header, "X-Amz-Meta-Colour", "red")...)
	}
	got := []int{
		put("If-None-Match", "*"), put("If-None-Match", "*"), put("If-Match", `"e1"`), put("If-Match", `"e1"`), put("If-Match", `"e2"`, "X-Amz-Tagging", "a=b"),
		relay(t, s, s3x.Request{Method: http.MethodPost, Key: "f", Query: map[string][]string{"uploadId": {"1"}}}, "If-None-Match", "*"),
	}
	if fmt.Sprint(got) != "[200 412 200 412 501 501]" || colour != "red" {
		t.Errorf("the writes give %v, and the metadata is %q", got, colour)
	}
	if err := s.DeleteVersion(t.Context(), remote.Object{Key: "f", ETag: `"e1"`}); !errors.Is(err, remote.ErrChanged) {
		t.Errorf("the delete of an old version gives %v", err)
	}
	kit.Check(t, s.DeleteVersion(t.Context(), remote.Object{Key: "f", ETag: `"e2"`}))
	if _, err := s.BeginUpload(t.Context(), "f"); !errors.Is(err, errors.ErrUnsupported) || generation != 0 {
		t.Errorf("an upload in parts gives %v, at generation %d", err, generation)
	}
}

func TestARelayedCallIsSignedForADirectoryBucket(t *testing.T) {
	s := open(t, s3store.Options{Bucket: "b--use1-az4--x-s3"}, func(w http.ResponseWriter, r *http.Request) {
		isCopy, inSession := r.Header["X-Amz-Copy-Source"] != nil, r.Header.Get("X-Amz-S3session-Token") == "token"
		switch {
		case !strings.Contains(r.Header.Get("Authorization"), "/s3express/"):
			w.WriteHeader(http.StatusBadRequest)
		case r.URL.Query().Has("session"):
			_, _ = io.WriteString(w, "<CreateSessionResult><Credentials><AccessKeyId>id</AccessKeyId><SecretAccessKey>secret</SecretAccessKey>"+
				"<SessionToken>token</SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration></Credentials></CreateSessionResult>")
		case isCopy == inSession: // a copy is signed without a session
			w.WriteHeader(http.StatusForbidden)
		}
	})
	put := s3x.Request{Method: http.MethodPut, Key: "f"}
	if got := fmt.Sprint(relay(t, s, s3x.Request{Method: http.MethodGet}), relay(t, s, put), relay(t, s, put, "X-Amz-Copy-Source", "b/g")); got != "200 200 200" {
		t.Errorf("a listing, a write and a copy give %s", got)
	}
}

func TestARoleIsAssumedWithAProfileWhoseSourceFailsOnce(t *testing.T) {
	dir := t.TempDir()
	kit.WriteFile(t, filepath.Join(dir, "source"), fmt.Appendf(nil, `mkdir %s/tried 2>/dev/null && exit 1
echo '{"Version": 1, "AccessKeyId": "of-the-profile", "SecretAccessKey": "s"}'`, dir))
	kit.WriteFile(t, filepath.Join(dir, "config"), fmt.Appendf(nil, "[profile reader]\ncredential_process = sh %s/source\n", dir))
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(dir, "config"))
	const role = "arn:aws:iam::123456789012:role/reader"
	s := open(t, s3store.Options{Profile: "reader", RoleARN: role}, func(w http.ResponseWriter, r *http.Request) {
		switch signature := r.Header.Get("Authorization"); {
		case r.PostFormValue("RoleArn") == role && strings.Contains(signature, "=of-the-profile/"):
			_, _ = io.WriteString(w, "<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>of-the-role</AccessKeyId><SecretAccessKey>s</SecretAccessKey>"+
				"<SessionToken>t</SessionToken><Expiration>2099-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleResult></AssumeRoleResponse>")
		case !strings.Contains(signature, "=of-the-role/"):
			w.WriteHeader(http.StatusForbidden)
		}
	})
	if status := relay(t, s, s3x.Request{Method: http.MethodGet}); status != http.StatusOK {
		t.Errorf("got %d", status)
	}
	if _, err := s3store.New(t.Context(), s3store.Options{Bucket: "b", Profile: "none"}); err == nil || !strings.Contains(err.Error(), "none") {
		t.Errorf("a profile that does not exist gives %v", err)
	}
}
