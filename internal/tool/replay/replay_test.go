package replay_test

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/murmur3"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay"
	pb "github.com/tiercache/tiercache/internal/tool/replay/replaypb"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
	"github.com/tiercache/tiercache/remote/s3store"
)

func TestSourceServesTheDefinedContentOverS3(t *testing.T) {
	kit.Isolate()
	hash := func(seed uint64, data []byte) []byte {
		h1, h2 := murmur3.SeedSum128(seed, seed, data)
		return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, h1), h2)
	}
	var want []byte
	for i := range uint64(1048576 / 16) {
		want = append(want, hash(i%32, append(binary.LittleEndian.AppendUint64(nil, i/32), hash(0, []byte("file100"))...))...)
	}
	src := new(source.Source)
	server := httptest.NewServer(src)
	defer server.Close()
	store, err := s3store.New(t.Context(), s3store.Options{Bucket: "any", Endpoint: server.URL})
	kit.Check(t, err)
	obj, err := store.Stat(t.Context(), "dir/file100_1048576_0")
	kit.Check(t, err)
	for _, r := range [][2]int64{{0, 1048576}, {7, 3}, {509, 1000}} {
		body, err := store.Get(t.Context(), obj, r[0], r[1])
		kit.Check(t, err)
		if got, err := io.ReadAll(body); string(got) != string(want[r[0]:][:r[1]]) {
			t.Errorf("the range %v is wrong: %v", r, err)
		}
		kit.Check(t, body.Close())
	}
	if _, err := store.Stat(t.Context(), "dir/no-size"); !errors.Is(err, fs.ErrNotExist) || src.Stats() != (source.Stats{Requests: 5, Bytes: 1048576 + 1003}) {
		t.Errorf("got the error %v, and the counts %+v", err, src.Stats())
	}
}

func BenchmarkContent(b *testing.B) {
	f, _ := source.Parse("file_1000000000_0")
	p := make([]byte, 1<<20)
	b.SetBytes(1 << 20)
	for b.Loop() {
		_, _ = f.ReadAt(p, 12345)
	}
}

var logs = []string{
	"23:59:50 /d/a b 450MB\n00:00:05 /d/c 100\n",
	"\ufeff23:59:50   \"/d/a b\"  450 MB\r\n\r\n# a comment\r\n0:00:05 '/d/c' 100\r\n",
	"2026-03-01 23:59:50 /d/a b 450mb\n2026-03-02 00:00:05 //d//c 100",
	"2026-03-02T01:00:05+01:00,/d/c,100\n2026-03-01T23:59:50Z,\"/d/a b\",450MB\n",
	"sep=;\nUser;\"File Name\";Size;Time\nx;\"/d/a b\";450000000;23:59:50\n;;;\ny;d/c;100;00:00:05\n",
	"time\tpath\tbytes\n1772409590\t/d/a b\t450MB\n1772409605.0\t/d/c\t100\n",
	"date,time,path,size\n2026-03-01,23:59:50,/d/a b,4.5E+08\n2026-03-02,00:00:05,/d/c,100.0\n",
	"time,path,size\n1772409590000,/d/a b,\"450,000,000\"\n1772409605000,/d/c,100\n",
	"time,path,size\n3/31/2026 11:59:50 PM,/d/a b,450MB\n4/1/2026 12:00:05 AM,/d/c,100\n",
	"time,path,size\n31/03/2026 23:59:50,/d/a b,450MB\n01/04/2026 00:00:05,/d/c,100\n",
	"time,path,size\n03/01/2026 10:00:00,/d/a b,450MB\ntime,path,size\n03/01/2026 10:00:15,/d/c,100\n",
	"Date;Time;Path;Size (bytes)\n01.03.2026;23:59:50;/d/a b;450.000.000\n02.03.2026;00:00:05;/d/c;1,00E+02\n",
	"time,path,size\n31-Mar-26 23:59:50,/d/a b,450MB\n01-APR-26 00:00:05,/d/c,100\n",
	"time,path,size\n\"Mar 31, 2026 11:59:50 PM\",/d/a b,450MB\n\"Apr 1, 2026 12:00:05 AM\",/d/c,100\n",
	"31 March 2026 23:59:50 /d/a b 450MB\n1 April 2026 00:00:05 /d/c 100\n",
	"time,path,size\n46082.5,/d/a b,450MB\n46082.5001736111,/d/c,100\n",
	"time path size status\n2026-03-01T23:59:50Z \"/d/a b\" 450MB 200\n2026-03-02T00:00:05Z  /d/c  100  200\n",
	`192.0.2.1 - - [01/Mar/2026:23:59:50 +0000] "GET /d/a%20b?x=1 HTTP/1.1" 206 400000000 "-" "client/1.0"
192.0.2.1 - - [01/Mar/2026:23:59:51 +0000] "GET /d/a%20b HTTP/1.1" 206 50000000
192.0.2.1 - - [01/Mar/2026:23:59:52 +0000] "GET /none HTTP/1.1" 404 150
192.0.2.1 - - [01/Mar/2026:23:59:53 +0000] "GET / HTTP/1.1" 200 150
192.0.2.1 - - [01/Mar/2026:23:59:54 +0000] "\x16\x03" 400 -
192.0.2.1 - - [01/Mar/2026:23:59:55 +0000] "PUT /d/new HTTP/1.1" 200 0
192.0.2.2 - ann [02/Mar/2026:01:00:05 +0100] "GET /d/c HTTP/2.0" 200 100`,
	`79a5 d [01/Mar/2026:23:59:50 +0000] 192.0.2.3 arn:aws:iam::1:user/a 3E57 REST.GET.OBJECT a%20b "GET /a%20b HTTP/1.1" 206 - 4096 450000000 7 6 "-" "client" -
79a5 d [01/Mar/2026:23:59:55 +0000] 192.0.2.3 - 891C REST.GET.BUCKET - "GET /?list-type=2 HTTP/1.1" 200 - 242 - 11 - "-" "client" -
79a5 d [02/Mar/2026:00:00:05 +0000] 192.0.2.3 - A120 REST.GET.OBJECT c "GET /c HTTP/1.1" 200 - 100 100 7 6 "-" "client" -`,
	"time,method,path,status,size\n23:59:50,GET,/d/a b,200,450MB\n23:59:51,PUT,/up,200,5\n23:59:52,GET,/none,404,150\n00:00:05,GET,/d/c,200,100\n",
	"time,path,size,unit,bucket\n23:59:50,/d/a b,450,MB,x\n00:00:05,/d/c,100,bytes,x\n",
	"time,path,size,Units\n23:59:50,/d/a b,450,MB\n00:00:05,/d/c,100,B\n",
	"time,path,duration,unit,size,Size unit\n23:59:50,/d/a b,1,s,450,MB\n00:00:05,/d/c,1,ms,100,B\n",
	"Datum;time;path;Size (KB)\n15.03.2026;00:00:05;/d/c;0,1\n14.03.2026;23:59:50;/d/a b;450.000\n",
	"Opens at site A,,\n10:00 until noon\n\ntime,path,size\n23:59:50,/d/a b,450MB\n00:00:05,/d/c,100\n",
	"23:59:50; /d/a b; 450MB;\n00:00:05; /d/c; 100;\n",
}

func TestLogsAsPeopleExportThem(t *testing.T) {
	want := []replay.Open{{Name: "d/a b", Size: 450e6}, {At: 15 * time.Second, Name: "d/c", Size: 100}}
	for _, log := range logs {
		if got, _, err := replay.ReadLog(strings.NewReader(log)); !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %v, %v", log, got, err)
		}
	}
	for line, says := range map[string]string{
		"10:00:01 /b": "is not a time, a name and a size", "10:61:00 /b 1MB": "is not a time", "10:00:01 /b 1XB": "unknown unit",
		"10:00:01 /../b 1MB": "climb", "10:00:01,/b,1,5MB": "is not a time, a name", "2026-03-01T10:00:00Z /b 1MB": "every time has a date",
		"10:00:01 /b 300000 200": "either could be the size", "10:00:01,/b,300.000": "thousands or decimals", "1.77236E+09,/b,1": "lost digits",
		"Total,,5MB": "rows of totals", "#DIV/0!,/b,1": "is not a time",
	} {
		if _, _, err := replay.ReadLog(strings.NewReader("10:00:00 /a 1MB\n\n" + line)); err == nil || !strings.HasPrefix(err.Error(), "line 3: ") || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gave the error %v", line, err)
		}
	}
}

func TestSitesKeepTheirFilesApart(t *testing.T) {
	const request = ` 192.0.2.1 - - [01/Mar/2026:23:59:50 +0000] "GET /logo HTTP/1.1" `
	for _, log := range []string{
		"a:80" + request + "200 9\nb:443" + request + "200 9\nb:80" + request + "304 0",
		"time,bucket,key,size,op\n10:00,a,logo,9,GET\n10:00,b,logo,9,GET\n10:00,b,logo,9,HEAD",
	} {
		got, skipped, err := replay.ReadLog(strings.NewReader(log))
		if want := []replay.Open{{Name: "@a/logo", Size: 9}, {Name: "@b/logo", Size: 9}}; !reflect.DeepEqual(got, want) || skipped != 1 {
			t.Errorf("%q gave %v, %d skipped, %v", log, got, skipped, err)
		}
	}
}

func TestALogThatIsUnclearIsRefusedWithItsCause(t *testing.T) {
	for log, says := range map[string]string{
		"03/01/2026 10:00,/a,1\n03/02/2026 10:00,/a,1":         "day or the month first",
		"13/01/2026 10:00,/a,1\n01/13/2026 10:00,/a,1":         "line 2: some dates have the day first",
		"time,path,size,von,bis\n10:00,/a,1,1.3.2026,2.3.2026": "two dates",
		"time,path,size,unit\n10:00,/a,8,bits":                 "bits",
		"time,path,size,unit\n10:00,/a,8,blocks":               "blocks",
		"time,path,size,unit\n10:00,/a,8,2":                    `"8 2"`,
		"time,path,Größe\n10:00,/a,1":                          `no column "size"`,
		"t\x00i\x00m\x00e\x00":                                 "save text as UTF-8",
		"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03":             "cut short",
	} {
		if _, _, err := replay.ReadLog(strings.NewReader(log)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gave the error %v", log, err)
		}
	}
}

func FuzzLog(f *testing.F) {
	for _, log := range logs {
		f.Add(log)
	}
	f.Fuzz(func(t *testing.T, log string) {
		opens, _, _ := replay.ReadLog(strings.NewReader(log))
		for _, o := range opens {
			if file, ok := source.Parse(source.Key(o.Name, o.Size)); !ok || file.Size != o.Size {
				t.Errorf("the source cannot serve %+v", o)
			}
		}
	})
}

func TestProfilesAreSeededAndFollowTheirWeights(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(kit.Root(), "deploy/replay/profiles.yaml"))
	kit.Check(t, err)
	p, err := replay.ParseProfiles(text)
	kit.Check(t, err)
	play := func(seed uint64, id int64) (trace string, total int) {
		reads, _ := p.Reads(seed, id, "a.db", 1e6)
		for off, n := range reads {
			trace, total = trace+fmt.Sprint(off, n), total+n
			if off < 0 || n < 1 || off+int64(n) > 1e6 {
				t.Fatalf("a read of %d bytes at %d", n, off)
			}
		}
		return trace, total
	}
	totals, differ := map[int]int{}, 0
	for id := range int64(1000) {
		first, total := play(1, id)
		totals[total]++
		if again, _ := play(1, id); again != first {
			t.Fatal("one seed gave two traces")
		}
		if other, _ := play(2, id); other != first {
			differ++
		}
	}
	if len(totals) != 2 || totals[1.5e6] < 200 || totals[1.5e6] > 300 || differ < 300 {
		t.Errorf("bytes read by how many opens: %v; %d differ under another seed", totals, differ)
	}
	for change, says := range map[[2]string]string{
		{"fraction: 0.3", "fractoin: 0.3"}: "line 17", {"512KiB", "512XB"}: "line 21", {"copy: 3", "clone: 3"}: `"clone"`, {`\.root$`, "("}: "line 4",
	} {
		if _, err := replay.ParseProfiles([]byte(strings.Replace(string(text), change[0], change[1], 1))); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gave the error %v", change[1], err)
		}
	}
}

func newCoordinator(t *testing.T, opens ...replay.Open) *replay.Coordinator {
	c, err := replay.NewCoordinator(replay.Schedule{Opens: opens, Profiles: []byte(replay.DefaultProfiles), Speed: 2, Lease: 5 * time.Second, Patience: time.Minute})
	kit.Check(t, err)
	return c
}

func TestOneByteCorruptedByAProxyFailsTheRun(t *testing.T) {
	origin := httptest.NewServer(new(source.Source))
	defer origin.Close()
	to, _ := url.Parse(origin.URL)
	proxy := httputil.NewSingleHostReverseProxy(to)
	proxy.ModifyResponse = func(resp *http.Response) error {
		body, err := io.ReadAll(resp.Body)
		if strings.HasPrefix(resp.Header.Get("Content-Range"), "bytes 1048576-") {
			body[77]++
		}
		resp.Body = io.NopCloser(strings.NewReader(string(body)))
		return err
	}
	front := httptest.NewServer(proxy)
	defer front.Close()
	target, err := replay.NewTarget(front.URL, "")
	kit.Check(t, err)
	r := newCoordinator(t, replay.Open{Name: "small", Size: 1000}, replay.Open{Name: "d/large", Size: 3 << 20}).Run(t.Context(), target, 4, func(string) {})
	if r.Err() == nil || r.WrongBytes != 1 || r.Wrong[0] != (replay.WrongByte{File: "/d/large", Offset: 1048576 + 77}) {
		t.Errorf("got %+v", r)
	}
}

func TestOpensAreGrantedOnceOnTimeAndNeverDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, c := t.Context(), newCoordinator(t, replay.Open{Name: "now"}, replay.Open{At: time.Hour, Name: "later"})
		done := make(chan *replay.Report)
		go func() { done <- c.Wait(ctx, func(string) {}) }()
		take := func() int {
			plan, err := c.Join(ctx, nil)
			kit.Check(t, err)
			offers, err := c.Poll(ctx, &pb.PollRequest{Worker: plan.GetWorker(), Capacity: 9})
			kit.Check(t, err)
			grants, err := c.Claim(ctx, &pb.ClaimRequest{Worker: plan.GetWorker(), Opens: append(offers.GetOpens(), 0)})
			kit.Check(t, err)
			return len(grants.GetOpens())
		}
		var got []int
		for range 4 { // each worker dies with what it was granted
			got = append(got, take(), take())
			time.Sleep(6 * time.Second)
		}
		if r := <-done; fmt.Sprint(got, r.Reoffered, r.Errors) != "[1 0 1 0 1 0 0 0] 2 [{/now every worker that took it died} {/later no worker was left}]" {
			t.Errorf("got the grants %v, and %+v", got, r)
		}
	})
}

func TestCoordinatorNeedsAGuardOffLoopbackAndSpeaksTLS(t *testing.T) {
	c, cert := newCoordinator(t, replay.Open{Name: "empty"}), kit.NewCert(t)
	if _, _, err := c.Listen("not-loopback.invalid", "", nil); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("got the error %v", err)
	}
	addr, stop, err := c.Listen("127.0.0.1:0", "", &tls.Config{Certificates: []tls.Certificate{cert.Pair}})
	kit.Check(t, err)
	defer stop()
	target, err := replay.NewTarget("http://"+addr, "") // an empty file has no reads
	kit.Check(t, err)
	kit.Check(t, replay.WorkFor(t.Context(), addr, "", &tls.Config{RootCAs: cert.Pool}, target, 1))
	kit.Check(t, c.Wait(context.Background(), func(string) {}).Err())
}
