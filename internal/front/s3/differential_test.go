package s3_test

import (
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"html"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/tiercache/tiercache/internal/front/s3"
	"github.com/tiercache/tiercache/internal/s3x"
	kit "github.com/tiercache/tiercache/internal/testkit"
)

var keys = []string{"a", "b/c", "b/d/e", "b-c", "b.c/x", "sp ace+%?#&<é>", "z/=;:,@", "q'\"\\%20*", "日本/😀"}

func md5Of(body string) string {
	sum := md5.Sum([]byte(body))
	return base64.StdEncoding.EncodeToString(sum[:])
}

// checksumOf returns a field, and its value for body.
func checksumOf(kind, body string) (field, value string) {
	var sum []byte
	switch kind {
	case "crc32":
		sum = binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(body)))
	case "sha256":
		sum = new(sha256.Sum256([]byte(body)))[:]
	default:
		sum = binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(body))
	}
	return "x-amz-checksum-" + kind, base64.StdEncoding.EncodeToString(sum)
}

// A twin sends each request to the front and to a server of its own, and compares the replies.
type twin struct {
	*rand.Rand
	front, real client
	// ids has the front's id of each version and upload, by the real server's.
	ids      map[string]string
	etags    map[string]string
	versions map[string][]string
}

func (w *twin) pick(choices ...string) string { return choices[w.IntN(len(choices))] }

// inFront returns text with the front's ids in it.
func (w *twin) inFront(text string) string {
	return anID.ReplaceAllStringFunc(text, func(id string) string { return cmp.Or(w.ids[id], id) })
}

var (
	anID     = regexp.MustCompile(`[0-9A-Z]{26}|[0-9a-f]{8}-[0-9a-f-]{27}`)
	leaves   = regexp.MustCompile(`<(\w+)>([^<]+)</`)
	uploadID = regexp.MustCompile(`<UploadId>(.*)</UploadId>`)
	// These differ between any two servers.
	ownFields   = []string{"Age", "Connection", "Content-Security-Policy", "Date", "Last-Modified", "Server", "Vary", "X-Amz-Bucket-Region", "X-Amz-Id-2", "X-Amz-Request-Id", "X-Content-Type-Options"}
	ownElements = []string{"ContinuationToken", "HostId", "Initiated", "LastModified", "Location", "Message", "NextContinuationToken", "RequestId", "Resource"}
)

// essence returns what two servers with the same objects agree on.
func essence(r reply) (lines []string) {
	isXML := strings.HasPrefix(r.body, "<?xml")
	if r.status >= 300 {
		return []string{fmt.Sprint(r.status, r.code())}
	}
	for name, values := range r.header {
		aboutXML := (isXML || r.header["Accept-Ranges"] == nil) && (name == "Content-Length" || name == "Content-Type")
		if !slices.Contains(ownFields, name) && !aboutXML {
			lines = append(lines, fmt.Sprint(name, values))
		}
	}
	slices.Sort(lines)
	if !isXML {
		return append(lines, fmt.Sprint(r.status, " ", md5Of(r.body)))
	}
	var fields []string
	for _, m := range leaves.FindAllStringSubmatch(r.body, -1) {
		text := html.UnescapeString(m[2])
		if strings.Contains(r.body, "<EncodingType>url") {
			text, _ = url.QueryUnescape(text)
		}
		if !slices.Contains(ownElements, m[1]) {
			fields = append(fields, m[1]+" "+text)
		}
	}
	// The order of the elements of one name is what counts.
	slices.SortStableFunc(fields, func(a, b string) int { return strings.Compare(strings.Fields(a)[0], strings.Fields(b)[0]) })
	return append(append(lines, fields...), fmt.Sprint(r.status))
}

// both returns the real server's reply.
func (w *twin) both(method, target, body string, header ...string) reply {
	w.real.Helper()
	want, theirs := w.real.do(method, target, body, header...), slices.Clone(header)
	for i := range theirs {
		theirs[i] = w.inFront(theirs[i])
	}
	got := w.front.do(method, w.inFront(target), body, theirs...)
	wanted, found := strings.Join(essence(want), "\n"), strings.Join(essence(got), "\n")
	if ids, ours := anID.FindAllString(wanted, -1), anID.FindAllString(found, -1); len(ids) == len(ours) {
		for i, id := range ids {
			w.ids[id] = cmp.Or(w.ids[id], ours[i])
		}
	}
	if w.inFront(wanted) != found {
		w.real.Fatalf("%s %s %q\ngot\n%s\n%.500q\nwant\n%s\n%.500q", method, target, header, found, got.body, w.inFront(wanted), want.body)
	}
	return want
}

// wrote notes the version that a write has made.
func (w *twin) wrote(key string, r reply) {
	if id := r.header.Get("X-Amz-Version-Id"); id != "" {
		w.versions[key] = append(w.versions[key], id)
	}
	w.etags[key] = cmp.Or(r.header.Get("ETag"), w.etags[key])
}

// version returns a query that names one of key's versions, or none.
func (w *twin) version(key string) string {
	if ids := w.versions[key]; ids != nil && w.IntN(3) == 0 {
		return "versionId=" + w.pick(ids...)
	}
	return "x-id=any"
}

func (w *twin) data() string { return string(kit.Data(w.Uint64(), []int{1, 1000, 300_000}[w.IntN(3)])) }

func (w *twin) put(key, target string) {
	body := w.data()
	header := []string{"Content-Type", "text/x", "X-Amz-Meta-Colour", w.pick("red", "blue"), "Cache-Control", "max-age=1"}
	field, sum := checksumOf(w.pick("crc32", "sha256", "xxhash64"), body)
	switch w.IntN(8) {
	case 0:
		header = append(header, "If-None-Match", "*")
	case 1:
		header = append(header, "Content-MD5", w.pick(md5Of(""), md5Of(body)))
	case 2:
		header = append(header, field, sum)
	case 3:
		header = append(header, "X-Amz-Content-Sha256", s3x.UnsignedChunks, "X-Amz-Trailer", field, "X-Amz-Decoded-Content-Length", fmt.Sprint(len(body)))
		body = fmt.Sprintf("%x\r\n%s\r\n0\r\n%s:%s\r\n\r\n", len(body), body, field, sum)
	case 4:
		header = append(header, "X-Amz-Tagging", "a=b", "Content-Encoding", "deflate, br")
	case 5:
		header = append(header, "If-Match", cmp.Or(w.etags[key], `"other"`))
	}
	w.wrote(key, w.both("PUT", target, body, header...))
}

func (w *twin) upload(key, target string) {
	upload := target + "?uploadId=" + uploadID.FindStringSubmatch(w.both("POST", target+"?uploads", "").body)[1]
	parts := []string{w.data()}
	if w.IntN(3) == 0 {
		parts = []string{string(kit.Data(w.Uint64(), 5<<20+7)), parts[0]}
	}
	list := ""
	for i, part := range parts {
		etag := w.both("PUT", fmt.Sprint(upload, "&partNumber=", i+1), part).header.Get("ETag")
		list += fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag></Part>", i+1, etag)
	}
	w.both("PUT", upload+"&partNumber=9", "", "X-Amz-Copy-Source", "bucket/a")
	w.both("GET", upload, "")
	w.both("GET", "/bucket?uploads", "")
	if w.IntN(4) == 0 {
		w.both("DELETE", upload, "")
	}
	w.wrote(key, w.both("POST", upload, "<CompleteMultipartUpload>"+list+"</CompleteMultipartUpload>"))
}

func (w *twin) list() {
	query := url.Values{"prefix": {w.pick("", "b", "b/", "sp a", "none")}, "delimiter": {w.pick("", "/")}, "max-keys": {w.pick("1", "2", "1000")}}
	maps.Copy(query, []url.Values{
		{"list-type": {"2"}, "start-after": {w.pick("", "b-c")}, "fetch-owner": {w.pick("true", "false")}},
		{"marker": {w.pick("", "b-c")}},
		{"versions": {""}, "max-keys": {"1000"}},
	}[w.IntN(3)])
	w.both("GET", "/bucket?"+s3x.EncodeQuery(query), "")
}

func (w *twin) read(key, target string) {
	var header []string
	if etag := w.pick(`"other"`, w.etags[key], w.etags[key]); etag != "" && w.IntN(3) == 0 {
		header = []string{w.pick("If-Match", "If-None-Match"), etag}
	}
	target += "?" + w.version(key)
	switch w.IntN(8) {
	case 0:
		target += "&response-content-disposition=inline"
	case 1:
		target += "&partNumber=" + w.pick("1", "1", "2", "3")
	case 2:
		header = append(header, "X-Amz-Checksum-Mode", "ENABLED")
	case 3:
		header = append(header, "X-Amz-Expected-Bucket-Owner", w.pick(kit.AccessKey, "another"))
	case 4:
	default:
		header = append(header, "Range", w.pick("bytes=0-0", "bytes=0-", "bytes=-7", "bytes=999-300000", "bytes=262100-262200", "bytes=5-2",
			"lines=1-2", "bytes=0-1,5-6", "bytes=1-9223372036854775806", "bytes= 0-1"))
	}
	w.both(w.pick("GET", "GET", "HEAD"), target, "", header...)
}

func (w *twin) step() {
	key := w.pick(keys...)
	target := "/bucket/" + s3x.EscapePath(key)
	switch w.IntN(24) {
	case 0, 1, 2, 3:
		w.put(key, target)
	case 4:
		w.wrote(key, w.both("DELETE", target+"?"+w.version(key), ""))
	case 5:
		from := w.pick(keys...)
		source := "bucket/" + w.pick(s3x.EscapePath(from), url.QueryEscape(from))
		if version := w.version(from); version != "x-id=any" {
			source += "?" + version
		}
		w.wrote(key, w.both("PUT", target, "", "X-Amz-Copy-Source", source))
	case 6:
		body := "<Delete><Object><Key>b-c</Key></Object><Object><Key>" + html.EscapeString(key) + "</Key></Object></Delete>"
		w.both("POST", "/bucket?delete", body, "Content-MD5", md5Of(body), "X-Amz-Expected-Bucket-Owner", w.pick(kit.AccessKey, "another"))
	case 7, 8:
		w.list()
	case 9:
		w.upload(key, target)
	case 10:
		w.both("PUT", target+"?tagging", "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>")
	case 11:
		w.both(w.pick("GET", "DELETE"), target+"?tagging", "")
	case 12:
		w.both("GET", target+"?attributes", "", "X-Amz-Object-Attributes", "ETag,ObjectSize")
		w.both("GET", "/bucket?versioning", "")
	default:
		w.read(key, target)
	}
}

func TestTheFrontAnswersAsARealServerDoes(t *testing.T) {
	s3.AwaitChecksums(t)
	log := filepath.Join(t.TempDir(), "log")
	r := newRig(t, strings.Replace(keyed, "{", "{access_log: "+log+", ", 1))
	w := &twin{
		Rand: rand.New(rand.NewPCG(kit.Seed(t), 1)), front: r.client, real: direct(t, kit.StartS3(t, false)),
		ids: map[string]string{}, etags: map[string]string{}, versions: map[string][]string{},
	}
	for i := range 1200 {
		if i == 400 {
			enableVersioning(direct(t, r.origin))
			enableVersioning(w.real)
		}
		w.step()
	}
	// These are about the front's own buckets.
	r.want(r.do("GET", "/", ""), 200, "<Name>other</Name>")
	r.want(r.do("HEAD", "/bucket", ""), 200, "")
	r.want(r.do("HEAD", "/bucket", "", "X-Amz-Expected-Bucket-Owner", "another"), 403, "")
	r.want(r.do("PUT", "/bucket", ""), 409, "BucketAlreadyOwnedByYou")
	r.want(r.do("GET", "/bucket?location", ""), 200, "LocationConstraint")
	r.node.Abort()
	made, err := os.ReadFile(log)
	kit.Check(t, err)
	for _, name := range append(s3.OperationNames(), "CopyObject", "UploadPartCopy") {
		if !strings.Contains(string(made), `"op":"`+name+`"`) {
			t.Errorf("%s was not compared", name)
		}
	}
}

func direct(t *testing.T, server *kit.S3) client {
	return client{T: t, url: server.Endpoint, id: kit.AccessKey, secret: kit.SecretKey}
}

func enableVersioning(c client) {
	c.want(c.do("PUT", "/bucket?versioning", "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>"), http.StatusOK, "")
}
