package s3_test

import (
	"crypto/md5"
	"errors"
	"fmt"
	"math"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

const mib = 1 << 20

// reads checks that a GET gives want, and returns how many bytes that took from the origin.
func (r *rig) reads(target, want string, header ...string) int64 {
	r.Helper()
	before := r.node.Cache.Stats().Tier3.DownloadedBytes
	if got := r.do("GET", target, "", header...); got.body != want {
		r.Errorf("%s gives %d with %d bytes, and not the %d that were written", target, got.status, len(got.body), len(want))
	}
	kit.Check(r, r.node.Cache.Sync(r.Context()))
	return r.node.Cache.Stats().Tier3.DownloadedBytes - before
}

// putParts sends parts, last first, after a draft of each. It returns a function that completes the upload.
func (c client) putParts(target string, parts ...string) (upload string, complete func() reply) {
	upload = target + "?uploadId=" + uploadID.FindStringSubmatch(c.do("POST", target+"?uploads", "").body)[1]
	list := ""
	for i := len(parts); i > 0; i-- {
		c.do("PUT", fmt.Sprint(upload, "&partNumber=", i), "a draft")
		etag := c.do("PUT", fmt.Sprint(upload, "&partNumber=", i), parts[i-1]).header.Get("ETag")
		list = fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag></Part>", i, etag) + list
	}
	return upload, func() reply {
		return c.do("POST", upload, "<CompleteMultipartUpload>"+list+"</CompleteMultipartUpload>")
	}
}

func TestWhatIsWrittenIsReadWithNoByteFromTheOrigin(t *testing.T) {
	r := newRig(t, keyed, func(o *policies.Origin) { o.Revalidate, o.ShardDepth = 0, 1 })
	first, last := string(kit.Data(1, 5*mib+3)), string(kit.Data(2, 70_000))
	for i, data := range []string{"x", last, first, last} {
		r.want(r.do("PUT", "/bucket/s/whole", data), 200, "")
		if n := r.reads("/bucket/s/whole", data); n != 0 {
			t.Errorf("after write %d, %d bytes were downloaded", i, n)
		}
	}
	_, complete := r.putParts("/bucket/t/parts", first, last)
	r.want(complete(), 200, "ETag")
	if n := r.reads("/bucket/t/parts", first+last) + r.reads("/bucket/t/parts?partNumber=2", last) + r.reads("/bucket/t/parts?partNumber=1", first); n != 0 {
		t.Errorf("of a file in parts, %d bytes were downloaded", n)
	}
}

func TestACopyIsKeptOnlyUnderItsOwnVersion(t *testing.T) {
	var rival func()
	r := newRig(t, keyed, behind(t, func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if r.Method == http.MethodHead {
			rival()
		}
		serve(w, r)
	}))
	rival = func() { direct(t, r.origin).do("PUT", "/bucket/pre%20fix/f", "rival") }
	r.want(r.do("PUT", "/bucket/f", "first"), 200, "")
	r.reads("/bucket/f", "rival")
}

func TestSomeWritesAreNotKept(t *testing.T) {
	for name, r := range map[string]*rig{
		"cache_writes": newRig(t, keyed, func(o *policies.Origin) { o.CacheWrites = new(false) }),
		"a rule":       newRig(t, keyed+"\nrules: [{match: bucket/f, cache: false}]"),
		"frozen":       newRig(t, keyed+"\nadmission: {frozen: true}"),
	} {
		r.want(r.do("PUT", "/bucket/f", "bytes"), 200, "")
		kit.Check(t, r.node.Cache.Sync(t.Context()))
		if used := r.node.Cache.Stats().Tier2.UsedBytes; used != 0 {
			t.Errorf("under %s, tier2 has %d bytes", name, used)
		}
	}
}

func TestWritesPushOutNothingThatIsBeingRead(t *testing.T) {
	r := newRig(t, keyed+"\ntier1: {capacity: 0}\ntier2: {capacity: 24MiB, eviction: lru}")
	hot, data := string(kit.Data(1, 12*mib)), string(kit.Data(2, 5*mib))
	r.origin.Put(t, prefix+"hot", []byte(hot))
	r.reads("/bucket/hot", hot)
	for i := range 6 {
		r.want(r.do("PUT", fmt.Sprint("/bucket/", i), data), 200, "")
		if i == 0 && r.reads("/bucket/0", data) != 0 { // until it is read, it gives way to later writes
			t.Error("the first file was not kept")
		}
		r.putParts(fmt.Sprint("/bucket/left", i), data)
		kit.Check(t, errors.Join(r.node.Cache.Sync(t.Context()), r.node.Cache.RunLifecycle(t.Context())))
		if used := kit.DiskUse(r.node.Cache.Config().Dirs[0]); used > 25*mib {
			t.Fatalf("the directory has %d MiB", used/mib)
		}
	}
	if n := r.reads("/bucket/hot", hot) + r.reads("/bucket/0", data); n != 0 {
		t.Errorf("%d bytes were downloaded again", n)
	}
}

func TestAnUploadThatIsAbortedLeavesNothing(t *testing.T) {
	r := newRig(t, keyed)
	upload, _ := r.putParts("/bucket/f", string(kit.Data(1, 5*mib)))
	r.want(r.do("DELETE", upload, ""), 204, "")
	kit.Eventually(t, "the parts to go", func() bool { return kit.DiskUse(r.node.Cache.Config().Dirs[0]) < 4*mib })
}

func TestVersionsAreReadFromTheCache(t *testing.T) {
	r := newRig(t, keyed, func(o *policies.Origin) { o.Revalidate = 0 })
	origin := direct(t, r.origin)
	enableVersioning(origin)
	byID := map[string]string{}
	for i := range 3 {
		data := strings.Repeat(fmt.Sprint(i), 600_000)
		target := "/bucket/f?versionId=" + origin.do("PUT", "/bucket/pre%20fix/f", data).header.Get("X-Amz-Version-Id")
		byID[target] = data
		if i > 0 { // the first is old before it is ever read
			r.reads(target, data)
		}
	}
	for target, data := range byID {
		r.reads(target, data)
	}
	before := r.node.Cache.Stats().Tier3
	for target, data := range byID {
		r.reads(target, data)
	}
	if after := r.node.Cache.Stats().Tier3; after.Requests != before.Requests || after.DownloadedBytes != 3*600_000 {
		t.Errorf("%d more requests, and %d bytes in all", after.Requests-before.Requests, after.DownloadedBytes)
	}
	for target := range byID {
		r.want(r.do("DELETE", target, ""), 204, "")
		r.want(r.do("GET", target, ""), 404, "NoSuch")
	}
}

func TestACopyBetweenTwoStores(t *testing.T) {
	far, dir, data := kit.StartS3(t, false), t.TempDir(), string(kit.Data(1, 300_000))
	kit.WriteFile(t, filepath.Join(dir, "f"), []byte(data))
	direct(t, far).do("PUT", "/bucket/f", data, "Content-Type", "text/x", "X-Amz-Meta-Colour", "red", "X-Amz-Tagging", "a=b%20c")
	r := newRig(t, keyed+fmt.Sprintf("\norigins: {other: {}, far: {url: 's3://bucket', endpoint: %q}, dir: {url: 'file://%s'}}", far.Endpoint, dir))
	for _, source := range []string{"dir/f", "far/f"} {
		r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Copy-Source", source, "X-Amz-Checksum-Algorithm", "SHA256"), 200, "<ChecksumSHA256>")
		r.reads("/bucket/f", data)
		r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Copy-Source", source, "X-Amz-Copy-Source-If-Match", `"other"`), 412, "")
		r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Copy-Source", source+"x"), 404, "NoSuchKey")
	}
	if h := r.do("HEAD", "/bucket/f", "").header; h.Get("Content-Type") != "text/x" || h.Get("X-Amz-Meta-Colour") != "red" {
		t.Errorf("the copy has %v", h)
	}
	r.want(r.do("GET", "/bucket/f?tagging", ""), 200, "<Value>b c</Value>")
	r.want(r.do("PUT", "/other/f", "", "X-Amz-Copy-Source", "bucket/f"), 200, "CopyObjectResult")

	upload, _ := r.putParts("/bucket/part")
	r.want(r.do("PUT", upload+"&partNumber=1", "", "X-Amz-Copy-Source", "far/f", "X-Amz-Copy-Source-Range", "bytes=5-300000"), 400, "InvalidArgument")
	r.want(r.do("PUT", upload+"&partNumber=1", "", "X-Amz-Copy-Source", "far/f", "X-Amz-Copy-Source-Range", "bytes=5-9"), 200, fmt.Sprintf("%x", md5.Sum([]byte(data[5:10]))))
}

func TestACopyBetweenTwoStoresIsLikeOneWithinAStore(t *testing.T) {
	far := kit.StartS3(t, false)
	direct(t, far).do("PUT", "/bucket/f", "data")
	direct(t, far).do("PUT", "/bucket/folder/", "")
	direct(t, far).do("PUT", "/bucket/summed", "", "X-Amz-Copy-Source", "bucket/f", "X-Amz-Checksum-Algorithm", "SHA256")
	r := newRig(t, keyed+fmt.Sprintf("\norigins: {other: {}, far: {url: 's3://bucket', endpoint: %q}}", far.Endpoint))
	r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Copy-Source", "far/summed"), 200, "<ChecksumSHA256>")
	r.want(r.do("PUT", "/bucket/f", "", "X-Amz-Copy-Source", "far/f", "X-Amz-Metadata-Directive", "BAD"), 400, "InvalidArgument")
	r.want(r.do("PUT", "/bucket/folder/", "", "X-Amz-Copy-Source", "far/folder/"), 200, "CopyObjectResult")
	r.want(r.do("PUT", "/bucket/folder/", "", "X-Amz-Copy-Source", "far/none/"), 404, "NoSuchKey")
	r.want(r.do("GET", "/bucket?list-type=2&prefix=..", ""), 200, "ListBucketResult")

	begun := r.do("POST", "/bucket/part?uploads", "", "X-Amz-Checksum-Algorithm", "SHA256")
	part := "/bucket/part?partNumber=1&uploadId=" + regexp.MustCompile(`<UploadId>(.*?)<`).FindStringSubmatch(begun.body)[1]
	r.want(r.do("PUT", part, "", "X-Amz-Copy-Source", "far/f", "X-Amz-Copy-Source-Range", "0-2"), 400, "InvalidArgument")
	r.want(r.do("PUT", part, "", "X-Amz-Copy-Source", "far/f"), 200, "<ChecksumSHA256>")
}

func TestAMissingKeySaysThatItIsADeleteMarker(t *testing.T) {
	r := newRig(t, keyed)
	enableVersioning(direct(t, r.origin))
	r.want(r.do("PUT", "/bucket/f", ""), 200, "")
	r.want(r.do("DELETE", "/bucket/f", ""), 204, "")
	for range 2 { // the second is answered from memory
		if got := r.do("GET", "/bucket/f", ""); got.code() != "NoSuchKey" || got.header.Get("X-Amz-Delete-Marker") != "true" {
			t.Errorf("got %v", got)
		}
	}
}

func TestPartsOfAbsurdLengthsDoNotStopTheNode(t *testing.T) {
	r := newRig(t, keyed)
	shard, err := r.node.Engine.Shard("bucket", "")
	kit.Check(t, err)
	capture := shard.Capture("f", "upload")
	for _, length := range []int64{1, math.MaxInt64 - 32767, math.MaxInt64 - 32767, 1} {
		piece := capture.Begin(length)
		if piece != nil && length > 1 {
			t.Fatalf("a part of %d bytes is being kept", length)
		}
		piece.Write([]byte("x"))
		piece.End(remote.Part{})
	}
}
