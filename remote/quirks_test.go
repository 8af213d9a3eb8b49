package remote_test

import (
	"errors"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/httpstore"
	"github.com/tiercache/tiercache/remote/s3store"
)

// A quirk is one way in which a store or a server really behaves. It has the file
// "f", at the path /b/f. Each back end that is named meets it, and must then do as wanted.
type quirk struct {
	name, backends string
	play           kit.Fault
	want           outcome
}

type outcome func(*testing.T, remote.Store)

const longAgo = "Mon, 01 Jan 2024 00:00:00 GMT"

var file = kit.Data(1, 1000)

var quirks = []quirk{
	{"HEAD says zero bytes", "s3 http", on("HEAD", reply(200, "", "Content-Length", "0")), reads},
	{"HEAD says no length", "s3 http", on("HEAD", reply(200, "")), reads},
	{"HEAD is refused, and GET is not", "s3 http", on("HEAD", reply(403, "")), reads},
	{"the file is empty", "s3 http", both(on("HEAD", reply(200, "", "Content-Length", "0")), on("GET", reply(416, "", "Content-Range", "bytes */0"))),
		described(func(o remote.Object) bool { return o.Size == 0 })},
	{"HEAD says zero bytes, and ranges are refused", "s3 http",
		both(on("HEAD", reply(200, "", "Content-Length", "0")), on("GET", reply(416, "", "Content-Range", "bytes */1000"))), fails(stat, remote.ErrBadRange)},
	{"a whole reply with no length runs on", "s3 http", on("GET", reply(200, strings.Repeat("x", 5000))), passes(getAll)},
	{"ranges are ignored", "s3 http", func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		r.Header.Del("Range")
		serve(w, r)
	}, reads},
	{"gzip is unpacked unless it is accepted", "s3 http", transcode, reads},

	{"nothing marks the version", "s3 http", marks("", ""), volatile(true)},
	{"a weak ETag is the only mark", "s3 http", marks(`W/"1"`, ""), volatile(true)},
	{"the time is in the future", "s3 http", marks("", "Fri, 01 Jan 2100 00:00:00 GMT"), volatile(true)},
	{"the time is settled", "s3 http", marks(`W/"1"`, longAgo), volatile(false)},
	{"a weak ETag outlasts a change", "s3 http", both(on("HEAD", marks(`W/"1"`, longAgo)), marks(`W/"1"`, "Tue, 02 Jan 2024 00:00:00 GMT")),
		fails(getAll, remote.ErrChanged)},
	{"the encoding is relabelled", "s3 http", on("GET", adding("Content-Encoding", "gzip", "Content-Length", "5")), reads},
	{"there is user metadata", "s3 http", adding("x-amz-meta-owner", "me", "Set-Cookie", "secret"),
		described(func(o remote.Object) bool {
			return o.Header == remote.NewHeader(http.Header{"X-Amz-Meta-Owner": {"me"}})
		})},
	{"KMS encrypts it", "s3 http", adding("x-amz-server-side-encryption", "aws:kms"), described(func(o remote.Object) bool { return o.OpaqueETag })},

	{"a pause is asked for in seconds", "s3 http", reply(503, "", "Retry-After", "7"), pauses(7 * time.Second)},
	{"a pause is asked for by date", "s3 http", reply(429, "", "Date", longAgo, "Retry-After", "Mon, 01 Jan 2024 00:01:00 GMT"), pauses(time.Minute)},
	{"KMS throttles with a 400", "s3", s3Error(400, "ThrottlingException"), passes(stat)},
	{"SlowDown comes with a 403", "s3", s3Error(403, "SlowDown"), passes(stat)},
	{"the clock is skewed", "s3", skewed, reads},
	{"the bucket has moved", "s3", reply(301, "", "x-amz-bucket-region", "eu-west-1"), fails(stat, remote.ErrRejected, "region: eu-west-1")},
	{"the signature names the wrong region", "s3", s3Error(400, "AuthorizationHeaderMalformed", "x-amz-bucket-region", "eu-west-1"),
		fails(stat, remote.ErrRejected, "region: eu-west-1")},
	{"the object is archived", "s3", on("GET", s3Error(403, "InvalidObjectState")), fails(getAll, fs.ErrPermission, "restore")},

	{"GCS rewrites Accept-Encoding", "s3", when(func(r *http.Request) bool { return strings.Contains(r.Header.Get("Authorization"), "accept-encoding") },
		s3Error(403, "SignatureDoesNotMatch")), reads},
	{"the bucket is a directory bucket", "s3", adding("x-amz-storage-class", "EXPRESS_ONEZONE"), described(func(o remote.Object) bool { return o.OpaqueETag })},
	{"the object has been restored", "s3", adding("x-amz-restore", `ongoing-request="false"`), described(func(o remote.Object) bool { return o.Header.Get("X-Amz-Restore") != "" })},
	{"a directory is answered with a page", "http", both(on("PROPFIND", reply(207, `<multistatus xmlns="DAV:"><response><href>/b/f</href>`+
		"<propstat><prop><resourcetype><collection/></resourcetype></prop></propstat></response></multistatus>")), reply(200, "<html>", "Content-Length", "6")),
		fails(stat, fs.ErrNotExist, "directory")},
	{"B2 rejects conditions", "s3", both(header("If-None-Match", "*", s3Error(501, "NotImplemented")), on("PUT", reply(200, ""))), works(put)},
	{"Ceph refuses a quoted If-Match", "s3", on("PUT", both(when(func(r *http.Request) bool { return strings.Trim(r.Header.Get("If-Match"), "0123456789abcdef") != "" },
		s3Error(412, "PreconditionFailed")), reply(200, ""))), works(replace)},
	{"an upload must be begun again", "s3", on("POST", s3Error(409, "ConditionalRequestConflict")), fails(complete, fs.ErrNotExist)},
	{"the requester pays", "paying-s3", header("x-amz-request-payer", "", s3Error(403, "AccessDenied")), reads},
	{"the requester does not pay", "s3", s3Error(403, "AccessDenied"), fails(stat, fs.ErrPermission, "requester_pays")},
	{"the server goes by Host", "named-http", virtualHost, reads},

	{"a listing is cut short with no token", "s3", s3Listing("<IsTruncated>true</IsTruncated>"), fails(list, remote.ErrRejected, "token")},
	{"a listing ignores the prefix", "s3", s3Listing("<Contents><Key>other/f</Key></Contents>"), fails(list, remote.ErrRejected, "other/f")},
	{"a listing ignores the delimiter", "s3", s3Listing("<Contents><Key>d/e/f</Key></Contents>"), fails(list, remote.ErrRejected, "d/e/f")},
	{"a listing has markers", "s3", s3Listing("<Contents><Key>d/</Key></Contents><Contents><Key>d/f</Key><Size>1</Size></Contents>"), lists("d/f 1")},
	{"a listing is a web page", "s3 http", reply(200, "<html><body>Welcome</body></html>"), fails(list, nil)},
	{"a listing breaks off", "s3", reply(200, "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>d/f</Key></Contents>"), fails(list, nil)},
	{"a listing breaks off", "http", reply(207, `<multistatus xmlns="DAV:">`+davFile("/b/d/f")), fails(list, nil)},
	{"a listing is from behind a proxy", "http", davListing(davFile("/inner/d/f")), fails(list, remote.ErrRejected, "/inner/d/f")},
	{"a listing does not escape its names", "http", davListing(davFile("/b/d/a#b")), fails(list, remote.ErrRejected, "a#b")},
	{"a listing says that it is cut short", "http", davListing(davFile("/b/d/f"), "<response><href>/b/d/</href><status>HTTP/1.1 507 Full</status></response>"),
		fails(list, remote.ErrRejected, "507")},
	{"a listing has every form of name", "http", davListing(davFile("a%20b"), davFile("http://example.org/b/d/f")), lists("d/a b 1", "d/f 1")},
	{"a listing gives no sizes", "http", both(on("HEAD", reply(200, "", "Content-Length", "7")), davListing("<response><href>/b/d/f</href></response>")), lists("d/f 7")},
}

var backends = map[string]func(t *testing.T, url string) (remote.Store, error){
	"http": func(_ *testing.T, url string) (remote.Store, error) {
		return httpstore.New(url+"/b", httpstore.Options{})
	},
	"named-http": func(_ *testing.T, url string) (remote.Store, error) {
		return httpstore.New(url+"/old", httpstore.Options{Header: http.Header{"host": {"files.test"}}, Transport: onlyTo(url)})
	},
	"s3": func(t *testing.T, url string) (remote.Store, error) {
		return s3store.New(t.Context(), s3store.Options{Bucket: "b", Endpoint: url, AccessKey: "a", SecretKey: "s"})
	},
	"paying-s3": func(t *testing.T, url string) (remote.Store, error) {
		return s3store.New(t.Context(), s3store.Options{Bucket: "b", Endpoint: url, AccessKey: "a", SecretKey: "s", RequesterPays: true})
	},
}

func TestQuirks(t *testing.T) {
	for _, q := range quirks {
		for backend := range strings.FieldsSeq(q.backends) {
			t.Run(backend+"/"+q.name, func(t *testing.T) {
				t.Parallel()
				var origin kit.Origin
				origin.Put("b/f", file)
				origin.SetFault(q.play)
				s, err := backends[backend](t, serve(t, &origin))
				kit.Check(t, err)
				q.want(t, s)
			})
		}
	}
}

func TestAPathMeansOneObjectOnAnyServer(t *testing.T) {
	var asked atomic.Pointer[string]
	url := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Store(&r.RequestURI)
		w.WriteHeader(http.StatusNotFound)
	}))
	for _, c := range [][3]string{
		{"/refs%2Fmain/", "f", "/refs%2Fmain/f"},
		{"/a b%2f;v=1", "f", "/a%20b%2f;v=1/f"},
		{"", `a;b+c,d=e&f:g@h$i?j#k\l%2F[m]`, "/a%3Bb%2Bc%2Cd%3De%26f%3Ag%40h%24i%3Fj%23k%5Cl%252F%5Bm%5D"},
	} {
		s, err := httpstore.New(url+c[0], httpstore.Options{})
		kit.Check(t, err)
		if _, err = s.Stat(t.Context(), c[1]); !errors.Is(err, fs.ErrNotExist) || *asked.Load() != c[2] {
			t.Errorf("%q below %q was asked for as %q: %v", c[1], c[0], *asked.Load(), err)
		}
	}
}

func TestARedirectedClientPaysAsWeWould(t *testing.T) {
	s, err := backends["paying-s3"](t, "http://127.0.0.1")
	kit.Check(t, err)
	address, err := s.(remote.Signer).URL(t.Context(), "f", time.Minute)
	kit.Check(t, err)
	if u, _ := url.Parse(address); u.Query().Get("x-amz-request-payer") != "requester" || u.Query().Get("X-Amz-SignedHeaders") != "host" {
		t.Error(address)
	}
}
