package s3_test

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/s3x"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

var keys = []string{"a", "b/c", "b/d/e", "b-c", "b.c/x", "sp ace+%?#&<é>", "z/=;:,@"}

// listed is what two stores with the same objects agree on, of any reply that is XML.
type listed struct {
	Name, Prefix, Delimiter, StartAfter, Marker, Key, Bucket, ETag string
	IsTruncated                                                    bool
	KeyCount                                                       int
	Contents, CommonPrefixes, Deleted                              []struct{ Key, Prefix, Size, ETag string }
}

func parse(t *testing.T, r reply) (l listed) {
	kit.Check(t, xml.Unmarshal([]byte(r.body), &l))
	return l
}

func md5Of(body string) string {
	sum := md5.Sum([]byte(body))
	return base64.StdEncoding.EncodeToString(sum[:])
}

func TestTheFrontAnswersAsARealServerDoes(t *testing.T) {
	front, random := newRig(t, keyed), rand.New(rand.NewPCG(kit.Seed(t), 1))
	real := client{T: t, url: kit.StartS3(t, false).Endpoint, id: kit.AccessKey, secret: kit.SecretKey}
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	compare := func(what string, got, want reply) {
		t.Helper()
		same := got.status == want.status && got.code() == want.code()
		switch isXML := strings.HasPrefix(want.body, "<?xml"); {
		case !same || want.status >= 400:
		case isXML:
			same = reflect.DeepEqual(parse(t, got), parse(t, want))
		default:
			same = got.body == want.body
			for _, name := range []string{"Etag", "Content-Range", "Content-Length", "Content-Disposition", "Cache-Control", "X-Amz-Meta-Colour"} {
				same = same && (want.status == 304 || got.header.Get(name) == want.header.Get(name))
			}
		}
		if !same {
			t.Fatalf("%s\ngot  %d %v %.900q\nwant %d %v %.900q", what, got.status, got.header, got.body, want.status, want.header, want.body)
		}
	}
	both := func(method, target, body string, header ...string) reply {
		t.Helper()
		want := real.do(method, target, body, header...)
		compare(fmt.Sprint(method, " ", target, " ", header), front.do(method, target, body, header...), want)
		return want
	}
	etags := map[string]string{}
	for range 600 {
		key := pick(keys...)
		target, etag := "/bucket/"+s3x.EscapePath(key), pick(`"other"`, etags[key], etags[key])
		body := string(kit.Data(random.Uint64(), []int{1, 1000, 300_000}[random.IntN(3)]))
		var condition []string
		if etag != "" && random.IntN(3) == 0 {
			condition = []string{pick("If-Match", "If-None-Match"), etag}
		}
		switch random.IntN(12) {
		case 0, 1:
			header := []string{"Content-Type", "text/x", "X-Amz-Meta-Colour", pick("red", "blue"), "Cache-Control", "max-age=1", "Content-MD5", md5Of(body)}
			header = append(header, [][]string{nil, nil, {"If-None-Match", "*"}, {"Content-MD5", md5Of("")}}[random.IntN(4)]...)
			etags[key] = both("PUT", target, body, header...).header.Get("ETag")
		case 2:
			both("DELETE", target, "")
		case 3:
			both("PUT", target, "", "X-Amz-Copy-Source", "bucket/"+s3x.EscapePath(pick(keys...)))
		case 4:
			body := "<Delete><Object><Key>b-c</Key></Object><Object><Key>b/d/e</Key></Object></Delete>"
			both("POST", "/bucket?delete", body, "Content-MD5", md5Of(body))
		case 5:
			query := url.Values{"prefix": {pick("", "b", "b/", "sp a", "none")}, "delimiter": {pick("", "/")}, "max-keys": {pick("1", "2", "1000")}}
			if random.IntN(2) == 0 {
				query.Set("list-type", "2")
				query.Set("start-after", pick("", "b-c"))
			} else {
				query.Set("marker", pick("", "b-c"))
			}
			both("GET", "/bucket?"+strings.ReplaceAll(query.Encode(), "+", "%20"), "")
		case 6:
			var completed [2]reply
			for i, c := range []client{front.client, real} {
				begun := c.do("POST", target+"?uploads", "")
				c.want(begun, 200, "<UploadId>")
				id := regexp.MustCompile(`<UploadId>(.*)</UploadId>`).FindStringSubmatch(begun.body)[1]
				part := c.do("PUT", target+"?partNumber=1&uploadId="+id, body)
				completed[i] = c.do("POST", target+"?uploadId="+id,
					"<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>"+part.header.Get("ETag")+"</ETag></Part></CompleteMultipartUpload>")
			}
			compare("multipart "+key, completed[0], completed[1])
		case 7:
			both("HEAD", target, "", condition...)
		case 8:
			both("GET", target+"?response-content-disposition=inline", "", condition...)
		default:
			both("GET", target, "", append(condition, "Range", pick("bytes=0-0", "bytes=0-", "bytes=-7", "bytes=999-300000", "bytes=262100-262200", "bytes=5-2", "lines=1-2"))...)
		}
	}
}

// The listing that is made from a directory is compared with what S3's rules give for its keys.
func TestADirectoryIsListedInS3sOrder(t *testing.T) {
	dir, random, files := t.TempDir(), rand.New(rand.NewPCG(kit.Seed(t), 2)), map[string]bool{}
	word := func() string { return []string{"a", "a-", "a-b", "a.b", "a0", "a b", "é", "b"}[random.IntN(8)] }
	for range 80 {
		key := word()
		for range random.IntN(3) {
			key += "/" + word()
		}
		key += []string{"", "x"}[random.IntN(2)]
		if path := filepath.Join(dir, key); os.MkdirAll(filepath.Dir(path), 0o755) == nil && os.WriteFile(path, nil, 0o644) == nil {
			files[key] = true
		}
	}
	node := fronttest.Open(t, `server: {s3: {listen: "127.0.0.1:0"}}`, map[string]policies.Origin{"bucket": {URL: "file://" + dir}})
	c := client{T: t, url: node.Start(t, s3.New(node.Node).Listen)}
	for range 200 {
		prefix, delimiter := []string{"", "a", "a/", "a-b/a", "../", "a//"}[random.IntN(6)], []string{"", "/", "-", "/a"}[random.IntN(4)]
		var want, got []string
		for key := range files {
			if rest, ok := strings.CutPrefix(key, prefix); ok && delimiter != "" && strings.Contains(rest, delimiter) {
				want = append(want, key[:len(prefix)+strings.Index(rest, delimiter)+len(delimiter)])
			} else if ok {
				want = append(want, key)
			}
		}
		slices.Sort(want)
		query := url.Values{"prefix": {prefix}, "delimiter": {delimiter}, "max-keys": {fmt.Sprint(1 + random.IntN(9))}, "encoding-type": {"url"}}
		if random.IntN(2) == 0 {
			query.Set("list-type", "2")
		}
		for more := true; more; {
			var page struct {
				listed
				NextMarker, NextContinuationToken string
			}
			kit.Check(t, xml.Unmarshal([]byte(c.do("GET", "/bucket?"+query.Encode(), "").body), &page))
			from := len(got)
			for _, e := range append(page.Contents, page.CommonPrefixes...) {
				key, _ := url.QueryUnescape(e.Key + e.Prefix)
				got = append(got, key)
			}
			slices.Sort(got[from:])
			marker, _ := url.QueryUnescape(page.NextMarker)
			query["marker"], query["continuation-token"], more = []string{marker}, []string{page.NextContinuationToken}, page.IsTruncated
		}
		want = slices.Compact(want)
		if !slices.Equal(got, want) {
			t.Fatalf("prefix %q, delimiter %q:\ngot  %q\nwant %q", prefix, delimiter, got, want)
		}
	}
}
