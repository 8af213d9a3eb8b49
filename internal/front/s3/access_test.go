package s3_test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func (c client) as(id string) client {
	c.id = id
	return c
}

func TestKeysHaveTheirRightsAndOrigins(t *testing.T) {
	r := newRig(t, keyed)
	r.want(r.do("PUT", "/bucket/f", "bytes"), 200, "")
	r.want(r.do("GET", "/bucket/f", ""), 200, "bytes")
	kit.Check(t, r.node.Cache.Sync(t.Context())) // so that the quick path is tried too
	wrong, late := r.client, r.client
	wrong.secret, late.clock = "wrong", -16*time.Minute
	for code, c := range map[string]client{"AccessDenied": r.as(""), "InvalidAccessKeyId": r.as("nobody"), "SignatureDoesNotMatch": wrong, "RequestTimeTooSkewed": late} {
		r.want(c.do("GET", "/bucket/f", ""), 403, code)
	}
	reader, other := r.as("reader"), r.as("other")
	r.want(reader.do("GET", "/f", "", "Host", "bucket.s3.test:1"), 200, "bytes")
	r.want(reader.do("PUT", "/bucket/f", "x"), 403, "AccessDenied")
	r.want(reader.do("DELETE", "/bucket/f", ""), 403, "AccessDenied")
	r.want(other.do("GET", "/bucket/f", ""), 403, "AccessDenied")
	if got := other.do("GET", "//bucket/f", ""); got.body == "bytes" {
		t.Error("a second slash lets a key read another bucket")
	}
	r.want(other.do("GET", "/bucket?list-type=2", ""), 403, "AccessDenied")
	r.want(other.do("PUT", "/other/f", "", "X-Amz-Copy-Source", "/bucket/f"), 403, "AccessDenied")
	if buckets := other.do("GET", "/", "").body; strings.Count(buckets, "<Name>") != 1 {
		t.Errorf("a key for one bucket sees %s", buckets)
	}
	added := r.request("PUT", "/bucket/g", "")
	added.Header.Set("X-Amz-Copy-Source", "bucket/f")
	r.want(r.send(added), 403, "not signed")

	next := r.node.Next.Load().Clone()
	next.Server.S3.Keys = next.Server.S3.Keys[:1]
	r.node.Next.Store(&next)
	kit.Check(t, r.node.Reload())
	r.want(reader.do("GET", "/bucket/f", ""), 403, "InvalidAccessKeyId")
}

func TestPresignedRequests(t *testing.T) {
	r := newRig(t, keyed)
	presigned := func(method, target, body string, age time.Duration) *http.Request {
		req, _ := http.NewRequest(method, r.url+target, nil)
		url, _, err := newSigner().PresignHTTP(t.Context(), r.credentials(), req, "UNSIGNED-PAYLOAD", "s3", "eu-west-9", time.Now().Add(-age))
		kit.Check(t, err)
		req, _ = http.NewRequest(method, url, strings.NewReader(body))
		return req
	}
	r.want(r.send(presigned("PUT", "/bucket/a%20b?X-Amz-Expires=60&x-amz-meta-colour=red", "bytes", 0)), 200, "")
	if got := r.send(presigned("GET", "/bucket/a%20b?X-Amz-Expires=7200", "", time.Hour)); got.body != "bytes" || got.header.Get("X-Amz-Meta-Colour") != "red" {
		t.Errorf("got %v", got)
	}
	r.want(r.send(presigned("PUT", "/bucket/js?X-Amz-Expires=60&x-amz-checksum-crc32=AAAAAA%3D%3D&x-amz-sdk-checksum-algorithm=CRC32", "bytes", 0)), 200, "")
	r.want(r.send(presigned("PUT", "/bucket/js?X-Amz-Expires=60&x-amz-checksum-crc32=AAAAAQ%3D%3D", "bytes", 0)), 400, "BadDigest")
	r.want(r.send(presigned("GET", "/bucket/a%20b?X-Amz-Expires=60", "", time.Hour)), 403, "expired")
	r.want(r.send(presigned("GET", "/bucket/a%20b?X-Amz-Expires=604801", "", 0)), 400, "AuthorizationQueryParametersError")
	moved := presigned("GET", "/bucket/a%20b?X-Amz-Expires=60", "", 0)
	moved.URL.Path = "/other/a b"
	r.want(r.send(moved), 403, "SignatureDoesNotMatch")
}

func TestNoKeyReachesOutsideItsPrefix(t *testing.T) {
	r := newRig(t, keyed)
	r.origin.Put(t, "secret", []byte("kept"))
	r.want(r.do("PUT", "/bucket/f", "bytes"), 200, "")
	for _, key := range []string{"../secret", "%2E%2E/secret", "a/../../secret", "..%5Csecret"} {
		for _, method := range []string{"GET", "PUT", "DELETE"} {
			r.want(r.do(method, "/bucket/"+key, ""), 400, "InvalidArgument")
		}
		r.want(r.do("PUT", "/bucket/copy", "", "X-Amz-Copy-Source", "bucket/"+key), 400, "InvalidArgument")
		r.want(r.do("GET", "/bucket?prefix="+key, ""), 400, "InvalidArgument")
	}
	r.want(r.do("POST", "/bucket?delete", "<Delete><Object><Key>../secret</Key></Object></Delete>"), 200, "InvalidArgument")
	if all := r.do("GET", "/bucket?list-type=2&continuation-token=a", ""); strings.Contains(all.body, "secret") || strings.Contains(all.body, "pre fix") {
		t.Errorf("the listing is %s", all.body)
	}
	_, err := os.Stat(filepath.Join(r.origin.Dir, "secret"))
	kit.Check(t, err)
}

func TestOnlyListedCallsAreRelayed(t *testing.T) {
	r := newRig(t, keyed)
	for _, call := range []string{"PUT /bucket?policy", "GET /bucket?acl", "GET /bucket?lifecycle", "DELETE /bucket", "PUT /bucket/f?acl", "POST /bucket/f?restore", "POST /bucket"} {
		method, target, _ := strings.Cut(call, " ")
		r.want(r.do(method, target, ""), 501, "NotImplemented")
	}
	r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Acl", "public-read"), 501, "NotImplemented")
	r.want(r.as("").do("POST", "/bucket", "--x--", "Content-Type", "multipart/form-data; boundary=x"), 501, "form")
	r.want(r.do("GET", "/none/f", ""), 404, "NoSuchBucket")
	if n := r.node.Cache.Stats().Tier3.Requests; n != 0 {
		t.Errorf("%d requests to the origin", n)
	}
}

func TestWithNoKeysTheRulesAreThoseOfHTTP(t *testing.T) {
	r := newRig(t, `server: {s3: {listen: "127.0.0.1:0"}}`, func(o *policies.Origin) { o.Writable = false })
	r.want(r.as("").do("PUT", "/other/f", "bytes"), 200, "")
	r.want(r.as("anyone").do("GET", "/other/f", ""), 200, "bytes")
	r.want(r.do("GET", "/other/f", "", "Host", "rebound.example"), 403, "unknown host name")
	r.want(r.do("PUT", "/other/f", "x", "Sec-Fetch-Site", "cross-site"), 403, "web page")
	r.want(r.do("PUT", "/bucket/f", "x"), 403, "read-only")
}

func TestPathsBoundAllThatAKeyDoes(t *testing.T) {
	r := newRig(t, strings.Replace(keyed, "keys: [", `keys: [{id: team, secret: `+kit.SecretKey+`, access: write, paths: ["bucket/team/**", "bucket/*/pub/*.csv"]}, `, 1))
	for _, key := range []string{"team/f", "teammate/f", "x/pub/a.csv", "pub/a.csv", "x/pub/a.txt"} {
		r.want(r.do("PUT", "/bucket/"+key, "bytes"), 200, "")
	}
	kit.Check(t, r.node.Cache.Sync(t.Context())) // so that the quick path is tried too
	team := r.as("team")
	for _, key := range []string{"team/f", "x/pub/a.csv"} {
		r.want(team.do("GET", "/bucket/"+key, ""), 200, "bytes")
		r.want(team.do("PUT", "/bucket/team/copy", "", "X-Amz-Copy-Source", "bucket/"+key), 200, "")
	}
	for _, key := range []string{"teammate/f", "team", "x/pub/a.txt", "./pub/a.csv", "/pub/a.csv", "%2Fteam/f"} {
		for _, call := range []string{"GET ", "PUT ", "DELETE ", "POST ?uploads", "GET ?tagging", "GET ?versionId=1", "GET ?attributes"} {
			method, query, _ := strings.Cut(call, " ")
			r.want(team.do(method, "/bucket/"+key+query, ""), 403, "bucket/team/**")
		}
		r.want(team.do("PUT", "/bucket/team/copy", "", "X-Amz-Copy-Source", "bucket/"+key), 403, "AccessDenied")
	}
	for _, kind := range []string{"list-type=2", "marker=", "versions", "uploads"} {
		r.want(team.do("GET", "/bucket?prefix=team/&"+kind, ""), 200, "")
		for _, prefix := range []string{"", "team", "x/pub/"} {
			r.want(team.do("GET", "/bucket?prefix="+prefix+"&"+kind, ""), 403, "AccessDenied")
		}
	}
	r.want(team.do("GET", "/other/team/f", ""), 403, "AccessDenied")
	r.want(team.do("POST", "/bucket?delete", "<Delete><Object><Key>team/f</Key></Object><Object><Key>teammate/f</Key></Object></Delete>"), 200, "AccessDenied")
	r.want(r.do("GET", "/bucket/team/f", ""), 404, "")
	r.want(r.do("GET", "/bucket/teammate/f", ""), 200, "")
	if buckets := team.do("GET", "/", "").body; strings.Count(buckets, "<Name>") != 1 {
		t.Errorf("the key sees %s", buckets)
	}
}
