package s3_test

import (
	"bufio"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func TestABodyThatFailsNeverBecomesAnObject(t *testing.T) {
	r, data := newRig(t, keyed), string(kit.Data(1, 200_000))
	sum := func(s string) string {
		return base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(s))))
	}
	chunked := func(data, trailer string, length int) reply {
		return r.do("PUT", "/bucket/f", fmt.Sprintf("%x\r\n%s\r\n%s", len(data), data, trailer), "X-Amz-Content-Sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
			"Content-Encoding", "aws-chunked", "X-Amz-Trailer", "x-amz-checksum-crc32", "X-Amz-Decoded-Content-Length", fmt.Sprint(length))
	}
	good := "0\r\nx-amz-checksum-crc32:" + sum(data) + "\r\n\r\n"
	for _, c := range []struct {
		reply
		code string
	}{
		{r.do("PUT", "/bucket/f", data, "X-Amz-Content-Sha256", strings.Repeat("0", 64)), "XAmzContentSHA256Mismatch"},
		{r.do("PUT", "/bucket/f", "", "X-Amz-Content-Sha256", strings.Repeat("0", 64)), "XAmzContentSHA256Mismatch"},
		{r.do("PUT", "/bucket/f", fmt.Sprintf("%x\r\n%s", len(data), data[:len(data)/2]), "X-Amz-Content-Sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
			"X-Amz-Decoded-Content-Length", fmt.Sprint(len(data))), "IncompleteBody"},
		{r.do("PUT", "/bucket/f", data, "X-Amz-Checksum-Crc32", sum("")), "BadDigest"},
		{chunked("x"+data[1:], good, len(data)), "BadDigest"},
		{chunked(data, "0\r\n\r\n", len(data)), "BadDigest"},
		{chunked(data, "", len(data)), "IncompleteBody"},
		{chunked(data, good, len(data)+1), "IncompleteBody"},
		{chunked(data, good, len(data)-1), "IncompleteBody"},
		{r.do("PUT", "/bucket/f", "1;chunk-signature=00\r\nx\r\n0;chunk-signature=00\r\n\r\n",
			"X-Amz-Content-Sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "X-Amz-Decoded-Content-Length", "1"), "SignatureDoesNotMatch"},
	} {
		if c.reply.code() != c.code {
			t.Errorf("got %d %s, want %s", c.status, c.body, c.code)
		}
	}
	if obj, err := r.origin.Store.Stat(t.Context(), prefix+"f"); err == nil {
		t.Fatalf("the origin has %v", obj)
	}
	if got := chunked(data, good, len(data)); got.header.Get("X-Amz-Checksum-Crc32") != sum(data) {
		t.Errorf("got %v", got)
	}
	if got := r.do("GET", "/bucket/f", ""); got.body != data {
		t.Errorf("got %d bytes, and %v", len(got.body), got.header)
	}
}

func TestCommitsCannotBeChanged(t *testing.T) {
	r := newRig(t, keyed)
	r.want(r.do("PUT", "/bucket/s/f", "bytes"), 200, "")
	shard, err := r.node.Cache.Shard("bucket", "s")
	kit.Check(t, err)
	_, err = shard.Commit(t.Context(), []string{"f"})
	kit.Check(t, err)
	for _, key := range []string{"s/f", "s//f", "s/./f", "s/.tiercache/commits/9"} {
		r.want(r.do("PUT", "/bucket/"+key, "x"), 403, "AccessDenied")
		r.want(r.do("DELETE", "/bucket/"+key, ""), 403, "AccessDenied")
		r.want(r.do("POST", "/bucket/"+key+"?uploads", ""), 403, "AccessDenied")
		r.want(r.do("POST", "/bucket?delete", "<Delete><Object><Key>"+key+"</Key></Object></Delete>"), 200, "AccessDenied")
	}
	r.want(r.do("GET", "/bucket/s/f", ""), 200, "bytes")
}

// behind puts fault between a rig's bucket and its origin.
func behind(t *testing.T, fault kit.Fault) func(*policies.Origin) {
	return func(o *policies.Origin) {
		target, _ := url.Parse(o.Endpoint)
		proxy := httputil.NewSingleHostReverseProxy(target)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fault(w, r, proxy.ServeHTTP) }))
		t.Cleanup(server.Close)
		o.Endpoint = server.URL
	}
}

func TestAWriteWhoseOutcomeIsNotKnownIsSeenWhenItComes(t *testing.T) {
	r := newRig(t, keyed, behind(t, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Method == http.MethodDelete {
			kit.BreakOff()
		}
		serve(w, r)
	}))
	r.want(r.do("PUT", "/bucket/f", "bytes"), 200, "")
	r.want(r.do("DELETE", "/bucket/f", ""), 500, "InternalError")
	r.want(r.do("GET", "/bucket/f", ""), 200, "bytes")
	shard, err := r.node.Cache.Shard("bucket", "")
	kit.Check(t, err)
	if _, err := shard.Commit(t.Context(), []string{"f"}); !errors.Is(err, tiercache.ErrCommitConflict) {
		t.Errorf("a commit of the file meanwhile gave %v", err)
	}
	kit.Check(t, r.origin.Store.Delete(t.Context(), prefix+"f"))
	r.want(r.do("GET", "/bucket/f", ""), 404, "NoSuchKey")
}

func TestAWriteThatWasThrottledKeepsNoCommitOut(t *testing.T) {
	var throttled atomic.Bool
	r := newRig(t, keyed, behind(t, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if throttled.Swap(true) {
			serve(w, r)
			return
		}
		w.WriteHeader(http.StatusServiceUnavailable)
		_, _ = io.WriteString(w, "<Error><Code>SlowDown</Code></Error>")
	}))
	r.want(r.do("PUT", "/bucket/f", ""), 503, "SlowDown")
	r.want(r.do("PUT", "/bucket/f", ""), 200, "")
	shard, err := r.node.Cache.Shard("bucket", "")
	kit.Check(t, err)
	_, err = shard.Commit(t.Context(), []string{"f"})
	kit.Check(t, err)
}

func TestACopyThatFailsAfterItsStatus(t *testing.T) {
	r := newRig(t, keyed, behind(t, func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		_, _ = io.WriteString(w, `<?xml version="1.0"?>`+"\n   <Error><Code>SlowDown</Code></Error>")
	}))
	r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Copy-Source", "bucket/g"), 500, "SlowDown")
}

func TestTheNodeSeesItsWrites(t *testing.T) {
	r := newRig(t, keyed)
	shard, err := r.node.Cache.Shard("bucket", "")
	kit.Check(t, err)
	for _, step := range [][3]string{{"PUT", "a", "[a]"}, {"PUT", "d/e/f", "[a d]"}, {"PUT", "b", "[a b d]"}, {"DELETE", "d/e/f", "[a b]"}} {
		r.do(step[0], "/bucket/"+step[1], "")
		entries, err := shard.ReadDir(t.Context(), ".")
		kit.Check(t, err)
		var names []string
		for _, e := range entries {
			names = append(names, e.Name())
		}
		if fmt.Sprint(names) != step[2] {
			t.Errorf("after %v the listing is %v", step, names)
		}
	}
	r.want(r.do("PUT", "/bucket/folder/", ""), 200, "")
	r.want(r.do("HEAD", "/bucket/folder/", ""), 200, "")
}

func TestWhatAClientHasSeenIsNotThenDenied(t *testing.T) {
	r := newRig(t, keyed)
	direct := client{T: t, url: r.origin.Endpoint, id: kit.AccessKey, secret: kit.SecretKey}
	write := func(body string) string { return direct.do("PUT", "/bucket/pre%20fix/f", body).header.Get("ETag") }
	r.want(r.do("GET", "/bucket/f", ""), 404, "NoSuchKey")
	for _, body := range []string{"one", "two"} {
		write(body)
		r.want(r.do("GET", "/bucket", ""), 200, "<Key>f</Key>")
		r.want(r.do("GET", "/bucket/f", ""), 200, body)
	}
	r.want(r.do("GET", "/bucket/f", "", "If-Match", write("three")), 200, "three")
}

func TestAFileThatIsBeingChangedCannotBeCommitted(t *testing.T) {
	arrived, proceed := make(chan struct{}), make(chan struct{})
	r := newRig(t, keyed, behind(t, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Header.Get("X-Amz-Meta-Slow") != "" {
			close(arrived)
			<-proceed
		}
		serve(w, r)
	}))
	r.want(r.do("PUT", "/bucket/f", "old"), 200, "")
	shard, err := r.node.Cache.Shard("bucket", "")
	kit.Check(t, err)
	go func() {
		defer close(proceed)
		<-arrived
		if _, err := shard.Commit(t.Context(), []string{"f"}); !errors.Is(err, tiercache.ErrCommitConflict) {
			t.Errorf("the commit gave %v", err)
		}
	}()
	r.want(r.do("PUT", "/bucket/f", "new", "X-Amz-Meta-Slow", "yes"), 200, "")
}

func TestAPlusInACopysSourceIsASpace(t *testing.T) {
	r := newRig(t, "")
	r.want(r.do("PUT", "/bucket/my%20file", "with a space"), 200, "")
	r.want(r.do("PUT", "/bucket/my%2Bfile", "with a plus"), 200, "")
	for source, want := range map[string]string{"my+file": "with a space", "my%20file": "with a space", "my%2Bfile": "with a plus"} {
		r.want(r.do("PUT", "/bucket/copy", "", "X-Amz-Copy-Source", "bucket/"+source), 200, "")
		r.want(r.do("GET", "/bucket/copy", ""), 200, want)
	}
}

func TestARangeMayEndAtAnyNumber(t *testing.T) {
	r := newRig(t, "")
	r.want(r.do("PUT", "/bucket/f", "0123456789"), 200, "")
	for _, spec := range []string{"7-9223372036854775806", "7-99999999999999999999999"} {
		if got := r.do("GET", "/bucket/f", "", "Range", "bytes="+spec); got.status != 206 || got.body != "789" {
			t.Errorf("bytes=%s gives %d %q", spec, got.status, got.body)
		}
	}
	r.want(r.do("GET", "/bucket/f", "", "Range", "bytes=9223372036854775806-"), 416, "InvalidRange")
}

func TestARefusalDoesNotWaitForTheBody(t *testing.T) {
	r := newRig(t, `server: {s3: {listen: "127.0.0.1:0"}, stall_timeout: never}`, behind(t, func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		w.Header().Set("Connection", "close")
		w.WriteHeader(http.StatusPreconditionFailed)
	}))
	for bucket, want := range map[string]int{"none": 404, "bucket": 412} {
		for _, expect := range []string{"", "Expect: 100-continue\r\n"} {
			conn, err := net.Dial("tcp", strings.TrimPrefix(r.url, "http://"))
			kit.Check(t, err)
			defer conn.Close()
			// Without Expect, the origin hears of the request along with its first bytes.
			first := map[string]string{"": strings.Repeat("x", 10_000)}[expect]
			fmt.Fprintf(conn, "PUT /%s/f HTTP/1.1\r\nHost: localhost\r\n%sContent-Length: 100000\r\n\r\n%s", bucket, expect, first)
			replies := bufio.NewReader(conn)
			resp, err := http.ReadResponse(replies, nil)
			if err == nil && resp.StatusCode == http.StatusContinue {
				resp, err = http.ReadResponse(replies, nil)
			}
			if err != nil || resp.StatusCode != want {
				t.Errorf("in %s, with %q: %v, %v", bucket, expect, resp, err)
			}
		}
	}
}

func TestAPageIsNotLostToTheFoldersOwnMarker(t *testing.T) {
	r := newRig(t, keyed)
	r.want(direct(t, r.origin).do("PUT", "/bucket/pre%20fix/", ""), 200, "")
	r.want(r.do("PUT", "/bucket/a", ""), 200, "")
	r.want(r.do("PUT", "/bucket/b", ""), 200, "")
	for _, kind := range []string{"marker=", "list-type=2"} {
		r.want(r.do("GET", "/bucket?max-keys=1&"+kind, ""), 200, "<Key>a</Key>")
	}
}
