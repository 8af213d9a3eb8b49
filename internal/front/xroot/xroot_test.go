package xroot_test

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/front/fronttest"
	"github.com/tiercache/tiercache/internal/front/xroot"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

const plain = `server: {xroot: {listen: "127.0.0.1:0"}}`

var data = kit.Data(1, 3<<20)

// start serves the origin "o", which has the file "f".
func start(t testing.TB, yaml string) (origin *kit.Origin, node *fronttest.Node, url string) {
	origin = new(kit.Origin)
	origin.Put("f", data)
	node = fronttest.Open(t, yaml, nil, tiercache.WithStore("o", origin.Pipe(t)))
	return origin, node, node.Start(t, xroot.New(node.Node).Listen)
}

type client struct {
	testing.TB
	net.Conn
}

func logIn(t testing.TB, url string) client {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "root://"))
	kit.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	c := client{t, conn}
	_, _ = io.WriteString(c, xrootx.Handshake)
	c.receive()
	c.ask(xrootx.Request{Code: xrootx.Login})
	return c
}

func (c client) send(r xrootx.Request) { _, _ = c.Write(r.Append(nil)) }

// receive returns the next frame.
func (c client) receive() (xrootx.Frame, []byte) {
	f, err := xrootx.ReadFrame(c)
	kit.Check(c, err)
	body := make([]byte, f.Length)
	_, err = io.ReadFull(c, body)
	kit.Check(c, err)
	if f.Status == xrootx.Attn {
		c.Fatalf("a client whose login takes no messages is sent %q", body)
	}
	return f, body
}

// ask returns the whole answer, or the number of an error.
func (c client) ask(r xrootx.Request) (answer []byte, errno xrootx.Errno) {
	for c.send(r); ; {
		f, body := c.receive()
		if f.Status == xrootx.Failed {
			number, _, _ := xrootx.ParseNumbered(body)
			return nil, xrootx.Errno(number)
		}
		answer = append(answer, body...)
		if f.Status != xrootx.OKSoFar {
			return answer, 0
		}
	}
}

var openF = xrootx.Request{Code: xrootx.Open, Data: []byte("/o/f")}

// The first handle of a connection is 1.
func read(stream uint16, off, n int64) xrootx.Request {
	return xrootx.Request{Stream: stream, Code: xrootx.Read, Params: xrootx.Extent{Handle: 1, Offset: off, Length: n}.Params()}
}

func TestAHitOvertakesAMissAndACloseWaitsForIt(t *testing.T) {
	origin, _, url := start(t, plain)
	c, proceed := logIn(t, url), make(chan struct{})
	c.ask(openF)
	origin.OnGet(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		<-proceed
		serve(w, r)
	})
	c.send(read(1, 2<<20, 9))
	c.send(read(2, 0, 9))
	c.send(xrootx.Request{Stream: 3, Code: xrootx.Close, Params: xrootx.Params{}.With32(0, 1)})
	for i, want := range []struct {
		stream uint16
		body   []byte
	}{{2, data[:9]}, {1, data[2<<20:][:9]}, {3, nil}} {
		if f, body := c.receive(); f.Stream != want.stream || f.Status != xrootx.OK || !bytes.Equal(body, want.body) {
			t.Errorf("answer %d is %v, %q", i, f, body)
		}
		if i == 0 {
			close(proceed)
		}
	}
}

func TestBadRequestsGetTheirErrors(t *testing.T) {
	_, _, url := start(t, plain)
	c := logIn(t, url)
	c.ask(openF)
	vector := func(n int, e xrootx.Extent) xrootx.Request {
		return xrootx.Request{Code: xrootx.ReadV, Data: bytes.Repeat(e.AppendElement(nil), n)}
	}
	for i, bad := range []struct {
		xrootx.Request
		want xrootx.Errno
	}{
		{read(1, -1, 1), xrootx.ArgInvalid},
		{xrootx.Request{Code: xrootx.Read}, xrootx.FileNotOpen},
		{vector(1025, xrootx.Extent{Handle: 1}), xrootx.ArgTooLong},
		{vector(1, xrootx.Extent{Handle: 1, Length: 2 << 20}), xrootx.NoMemory},
		{vector(1, xrootx.Extent{Handle: 1, Offset: 1<<63 - 1, Length: 2}), xrootx.ArgInvalid},
		{xrootx.Request{Code: xrootx.Write, Params: xrootx.Extent{Handle: 1}.Params(), Data: data}, xrootx.FileNotOpen},
		{xrootx.Request{Code: xrootx.Remove, Data: []byte("/o/f")}, xrootx.ReadOnly},
		{xrootx.Request{Code: xrootx.Stat, Data: data}, xrootx.ArgTooLong},
		{xrootx.Request{Code: 3020}, xrootx.Unsupported},
		{xrootx.Request{Code: xrootx.Open, Data: []byte("/o/../f")}, xrootx.ArgInvalid},
		{xrootx.Request{Code: xrootx.Open, Data: []byte("/root://elsewhere//f")}, xrootx.NotAuthorized},
		{xrootx.Request{Code: xrootx.Open, Data: []byte("/o")}, xrootx.IsDirectory},
		{xrootx.Request{Code: xrootx.Stat, Data: []byte("/o/none")}, xrootx.NotFound},
		{xrootx.Request{Code: xrootx.Stat, Data: []byte("/none")}, xrootx.NotFound},
		{xrootx.Request{Code: xrootx.Sync, Params: xrootx.Extent{Handle: 1}.Params()}, 0},
		{vector(2, xrootx.Extent{Handle: 1}), 0},
	} {
		if _, got := c.ask(bad.Request); got != bad.want {
			t.Errorf("request %d gave %d, want %d", i, got, bad.want)
		}
	}
}

func TestAConnectionsEndFreesItsFiles(t *testing.T) {
	_, node, url := start(t, plain)
	c := logIn(t, url)
	c.ask(openF)
	kit.Check(t, node.Cache.Sync(t.Context()))
	shard, err := node.Cache.Shard("o", "")
	kit.Check(t, err)
	kit.Check(t, errors.Join(c.Close(), shard.Drop(t.Context())))
	kit.Eventually(t, "the file to be forgotten", func() bool { return node.Cache.Stats().Tier3.Files == 0 })
}

func TestADrainWaitsForOpenFilesOnly(t *testing.T) {
	origin := new(kit.Origin)
	origin.Put("f", data)
	s := xroot.New(fronttest.Open(t, plain, nil, tiercache.WithStore("o", origin.Pipe(t))).Node)
	url, err := s.Listen()
	kit.Check(t, err)
	go func() { _ = s.Serve() }()
	idle, reader, drained := logIn(t, url), logIn(t, url), make(chan error)
	asked, proceed := holdUp(origin)
	reader.send(openF) // an open under way counts as well
	<-asked
	go func() { drained <- s.Shutdown(t.Context()) }()
	_, _ = io.Copy(io.Discard, idle)
	kit.Check(t, idle.Close())
	close(proceed)
	reader.receive()
	if got, errno := reader.ask(read(1, 5, 9)); !bytes.Equal(got, data[5:14]) {
		t.Errorf("during the drain a read gave %q, and the error %d", got, errno)
	}
	reader.ask(xrootx.Request{Code: xrootx.Close, Params: xrootx.Params{}.With32(0, 1)})
	if _, err := io.Copy(io.Discard, reader); err != nil || reader.Close() != nil {
		t.Errorf("the connection ended with %v", err)
	}
	kit.Check(t, <-drained)
}

// Closing a socket that has unread requests would reset it, and the replies on their way.
func TestADrainDeliversTheLastReplyPastALateRequest(t *testing.T) {
	origin := new(kit.Origin)
	origin.Put("f", data)
	s := xroot.New(fronttest.Open(t, plain, nil, tiercache.WithStore("o", origin.Pipe(t))).Node)
	url, err := s.Listen()
	kit.Check(t, err)
	go func() { _ = s.Serve() }()
	idle, c, drained := logIn(t, url), logIn(t, url), make(chan error)
	asked, proceed := holdUp(origin)
	c.send(xrootx.Request{Stream: 1, Code: xrootx.Stat, Data: []byte("/o/f")})
	<-asked
	go func() { drained <- s.Shutdown(t.Context()) }()
	_, _ = io.Copy(io.Discard, idle)
	kit.Check(t, idle.Close())
	c.send(xrootx.Request{Stream: 2, Code: xrootx.Ping})
	close(proceed)
	if replies, err := io.ReadAll(c); err != nil || !bytes.Contains(replies, fmt.Append(nil, len(data))) {
		t.Errorf("the connection ended with %q, error %v", replies, err)
	}
	kit.Check(t, c.Close())
	kit.Check(t, <-drained)
}

// holdUp has the origin close asked at its next request, and answer once proceed is closed.
func holdUp(origin *kit.Origin) (asked, proceed chan struct{}) {
	asked, proceed = make(chan struct{}), make(chan struct{})
	once := sync.OnceFunc(func() { close(asked) })
	origin.SetFault(func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		once()
		<-proceed
		serve(w, r)
	})
	return asked, proceed
}

// from is a connection that comes from an address.
type from struct {
	net.Conn
	ip string
}

func (c from) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(c.ip), Port: 1} }

func TestOnlyALocalCmsdOutstaysItsRefusedLogin(t *testing.T) {
	cert := kit.NewCert(t)
	cmsdOutstays(t, fmt.Sprintf(`server: {tls: {cert_file: %q, key_file: %q}}`, cert.CertFile, cert.KeyFile), xrootx.TLSRequired)
	cmsdOutstays(t, `server: {tokens: {read: a-token-of-readers}}`, 0) // as with a local user who is not admitted, the refusal comes later
}

func cmsdOutstays(t *testing.T, yaml string, refusal xrootx.Errno) {
	synctest.Test(t, func(t *testing.T) {
		s := xroot.New(fronttest.Open(t, yaml, nil).Node)
		stays := func(user, ip string) (_ client, stays bool) {
			ours, theirs := net.Pipe()
			t.Cleanup(func() { _ = ours.Close() })
			go s.ServeConn(from{theirs, ip})
			c, login := client{t, ours}, xrootx.Request{Code: xrootx.Login}
			copy(login.Params[4:], user)
			_, _ = io.WriteString(c, xrootx.Handshake)
			c.receive()
			if _, errno := c.ask(login); errno != refusal {
				t.Errorf("the login of %s gave the error %d", user, errno)
			}
			_ = c.SetReadDeadline(time.Now().Add(time.Minute))
			_, err := c.Read(make([]byte, 1))
			return c, errors.Is(err, os.ErrDeadlineExceeded)
		}
		var got []bool
		var first client
		for i, who := range [][2]string{{"cmsd", "::1"}, {"other", "::1"}, {"cmsd", "192.0.2.1"}, {"cmsd", "::1"}, {"cmsd", "::1"}, {"cmsd", "::1"}, {"cmsd", "::1"}} {
			c, ok := stays(who[0], who[1])
			got = append(got, ok)
			if i == 0 {
				first = c
			}
		}
		if fmt.Sprint(got) != "[true false false true true true false]" {
			t.Errorf("who stayed: %v", got)
		}
		_ = first.SetReadDeadline(time.Time{})
		first.send(openF)
		if reply, _ := io.ReadAll(first); len(reply) > 0 {
			t.Errorf("a request on such a connection got %q", reply)
		}
	})
}

func TestOurOwnClientWithACertificateAndAToken(t *testing.T) {
	cert := kit.NewCert(t)
	t.Setenv("READER", "the-readers-token")
	_, _, url := start(t, fmt.Sprintf(`server: {xroot: {listen: "127.0.0.1:0"}, tokens: {read: {env: READER}}, tls: {cert_file: %q, key_file: %q, client_ca_file: %[1]q}}`,
		cert.CertFile, cert.KeyFile))
	stat := func(token string, certs ...tls.Certificate) error {
		s, err := xrootstore.New(url+"//o", xrootstore.Options{Token: token, TLS: &tls.Config{RootCAs: cert.Pool, Certificates: certs}})
		kit.Check(t, err)
		defer s.Close()
		_, err = s.Stat(t.Context(), "f")
		return err
	}
	kit.Check(t, stat("the-readers-token", cert.Pair))
	if wrong, none, bare := stat("wrong", cert.Pair), stat("", cert.Pair), stat("the-readers-token"); !errors.Is(wrong, fs.ErrPermission) || none == nil || bare == nil {
		t.Errorf("with a wrong token: %v; with none: %v; with no certificate: %v", wrong, none, bare)
	}
}

func TestAnXrootOriginIsAFallback(t *testing.T) {
	dir := t.TempDir()
	kit.WriteSettled(t, filepath.Join(dir, "f"), data, 1e9)
	site := fronttest.Open(t, plain, map[string]policies.Origin{"o": {URL: (&url.URL{Scheme: "file", Path: dir}).String()}})
	origin, _, url := start(t, fmt.Sprintf(`{%s, origins: {o: {fallback: site}, site: {url: "%s//o"}}}`, plain, site.Start(t, xroot.New(site.Node).Listen)))
	origin.OnGet(func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) { w.WriteHeader(http.StatusBadGateway) })
	c := logIn(t, url)
	c.ask(openF)
	if got, errno := c.ask(read(1, 5, 1000)); !bytes.Equal(got, data[5:1005]) {
		t.Errorf("got %d bytes, and the error %d", len(got), errno)
	}
}

// No bytes may crash or hang the server.
func FuzzRequests(f *testing.F) {
	_, _, url := start(f, plain)
	for _, r := range []xrootx.Request{
		read(1, 0, 9), {Code: xrootx.ReadV, Data: xrootx.Extent{Handle: 1, Length: 1}.AppendElement(nil)}, {Code: xrootx.Dirlist, Data: []byte("/")},
		{Code: xrootx.Query, Params: xrootx.Params{1: 3}, Data: []byte("/o/f?cks.type=md5")}, {Code: xrootx.Prepare, Data: []byte("/root:/h/a\n/o/f")},
	} {
		f.Add(r.Append(nil))
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		c := logIn(t, url)
		if _, errno := c.ask(openF); errno != 0 {
			t.Fatalf("the server has stopped serving: %d", errno)
		}
		_, _ = c.Write(wire)
		_ = c.Conn.(*net.TCPConn).CloseWrite()
		_, _ = io.Copy(io.Discard, c)
	})
}

func TestAClientIsSentOnlyWhatItsLoginTakes(t *testing.T) {
	node := fronttest.Open(t, plain+"\nadmission: {frozen: true}", map[string]policies.Origin{"o": {URL: "root://" + kit.FreeAddress(t), Redirect: true, RetryFor: policies.Immediately}})
	c := logIn(t, node.Start(t, xroot.New(node.Node).Listen))
	c.send(openF)
	if f, _ := c.receive(); f.Status != xrootx.Failed {
		t.Errorf("a client that takes no URL gets the status %d", f.Status)
	}
}

func TestAFileIsDroppedAfterAWriteHasFailed(t *testing.T) {
	store := new(kit.Objects)
	node := fronttest.Open(t, plain+"\norigins: {o: {writable: true}}", nil, tiercache.WithStore("o", store))
	c := logIn(t, node.Start(t, xroot.New(node.Node).Listen))
	c.ask(xrootx.Request{Code: xrootx.Open, Params: xrootx.Params{}.With16(2, xrootx.OpenNew), Data: []byte("/o/new")})
	for i, step := range []struct {
		code   xrootx.Code
		offset int64
		want   xrootx.Errno
	}{{xrootx.Write, 0, 0}, {xrootx.Write, -1, xrootx.ArgInvalid}, {xrootx.Write, 9, 0}, {xrootx.Sync, 0, xrootx.ArgInvalid}, {xrootx.Close, 0, xrootx.ArgInvalid}} {
		r := xrootx.Request{Code: step.code, Params: xrootx.Extent{Handle: 1, Offset: step.offset}.Params()}
		if step.code == xrootx.Write {
			r.Data = data
		}
		if _, errno := c.ask(r); errno != step.want {
			t.Errorf("step %d gave %d, want %d", i, errno, step.want)
		}
	}
	if obj, err := store.Stat(t.Context(), "new"); err == nil {
		t.Errorf("the origin has %v", obj)
	}
}
