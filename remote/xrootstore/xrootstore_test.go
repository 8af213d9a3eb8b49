package xrootstore_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/remote/xrootstore"
)

func frame(stream uint16, status xrootx.Status, body []byte) []byte {
	return append(xrootx.Frame{Stream: stream, Status: status, Length: len(body)}.Append(nil), body...)
}

func ok(r xrootx.Request, body string) []byte { return frame(r.Stream, xrootx.OK, []byte(body)) }

// serve starts a server that greets, makes that offer, and then sends what answer returns. At nil it hangs up.
func serve(t testing.TB, offer string, answer func(xrootx.Request) []byte) (address string) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	kit.Check(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	converse := func(conn net.Conn) {
		defer conn.Close()
		_, _ = io.CopyN(io.Discard, conn, int64(len(xrootx.Handshake)))
		for reply := frame(0, xrootx.OK, make([]byte, 8)); reply != nil; {
			_, _ = conn.Write(reply)
			switch r, _, err := xrootx.ReadRequest(conn, 1<<16); {
			case err != nil:
				return
			case r.Code == xrootx.Protocol:
				reply = ok(r, "\x00\x00\x05\x00\x00\x00\x00\x01")
			case r.Code == xrootx.Login:
				reply = ok(r, "0123456789abcdef"+offer)
			default:
				reply = answer(r)
			}
		}
	}
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			go converse(conn)
		}
	}()
	return ln.Addr().String()
}

func open(t testing.TB, address string) *xrootstore.Store {
	s, err := xrootstore.New("root://"+address+"//d", xrootstore.Options{})
	kit.Check(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

var version = remote.Object{Key: "f", Size: 300_000, ModTime: time.Unix(7, 0)}

// holder answers as a server that has the file, of zeros.
func holder(r xrootx.Request) []byte {
	switch r.Code {
	case xrootx.Open:
		return ok(r, "hand\x00\x00\x00\x00\x00\x00\x00\x001 300000 16 7\x00")
	case xrootx.Read:
		return frame(r.Stream, xrootx.OK, make([]byte, r.Params.Extent().Length))
	default:
		return ok(r, "1 300000 16 7\x00")
	}
}

func readAll(ctx context.Context, s remote.Store) (int64, error) {
	body, err := s.Get(ctx, version, 0, version.Size)
	if err != nil {
		return 0, err
	}
	defer body.Close()
	return io.Copy(io.Discard, body)
}

func TestWaitsAndLateAnswers(t *testing.T) {
	waited := false
	s := open(t, serve(t, "", func(r xrootx.Request) []byte {
		if r.Code == xrootx.Read && !waited {
			waited = true
			return frame(r.Stream, xrootx.Wait, xrootx.Numbered(0, "soon"))
		}
		late := frame(0, xrootx.Attn, append(xrootx.Numbered(xrootx.LateAnswer, "\x00\x00\x00\x00"), holder(r)...))
		promise := frame(r.Stream, xrootx.WaitResp, xrootx.Numbered(60, ""))
		if r.Code == xrootx.Stat { // the answer overtakes
			late, promise = promise, late
		}
		return slices.Concat(promise, frame(0, xrootx.Attn, xrootx.Numbered(xrootx.Message, "a message that is long")), late)
	}))
	if n, err := readAll(t.Context(), s); n != version.Size || err != nil {
		t.Errorf("%d bytes, %v", n, err)
	}
}

// If each request of a window waited in its turn, this would take a minute.
func TestOneWaitServesForEveryRequestUnderWay(t *testing.T) {
	const size, underWay = 8 << 20, 64
	var asked atomic.Int32
	s := open(t, serve(t, "", func(r xrootx.Request) []byte {
		if r.Code != xrootx.Open && asked.Add(1) <= underWay {
			return frame(r.Stream, xrootx.Wait, xrootx.Numbered(1, "busy"))
		}
		return bytes.Replace(holder(r), []byte("1 300000 16"), []byte("1 8388608 0"), 1)
	}))
	ctx, cancel := context.WithTimeout(t.Context(), underWay/2*time.Second)
	defer cancel()
	body, err := s.Get(ctx, remote.Object{Key: "f", Size: size, ModTime: version.ModTime}, 0, size)
	kit.Check(t, err)
	defer body.Close()
	if n, err := io.Copy(io.Discard, body); n != size || err != nil {
		t.Errorf("read %d bytes, with error %v", n, err)
	}
}

func TestAnotherReplicaIsTried(t *testing.T) {
	good := serve(t, "", holder)
	for name, bad := range map[string]string{
		"down":    kit.FreeAddress(t),
		"failing": serve(t, "", func(r xrootx.Request) []byte { return frame(r.Stream, xrootx.Failed, xrootx.Numbered(3007, "")) }),
		"unreadable": serve(t, "", func(r xrootx.Request) []byte {
			if r.Code == xrootx.Read {
				return frame(r.Stream, xrootx.Failed, xrootx.Numbered(3007, ""))
			}
			return holder(r)
		}),
		"another": serve(t, "", func(r xrootx.Request) []byte { return ok(r, "hand\x00\x00\x00\x00\x00\x00\x00\x001 5 16 8") }),
	} {
		s := open(t, serve(t, "", func(r xrootx.Request) []byte {
			to := bad
			if strings.Contains(string(r.Data), "?tried=127.0.0.1&") {
				to = good
			}
			return frame(r.Stream, xrootx.Redirect, xrootx.Numbered(-1, "root://"+to+"//d/f"))
		}))
		if name == "unreadable" { // a read that has begun is for the caller to repeat
			_, _ = readAll(t.Context(), s)
		}
		if n, err := readAll(t.Context(), s); n != version.Size || err != nil {
			t.Errorf("after one that is %s: %d bytes, %v", name, n, err)
		}
	}
}

func TestNoByteOfAFileThatIsRewrittenInPlace(t *testing.T) {
	reads := 0
	s := open(t, serve(t, "", func(r xrootx.Request) []byte {
		if r.Code == xrootx.Read {
			reads++
		} else if reads > 1 {
			return ok(r, "1 300000 16 8")
		}
		return holder(r)
	}))
	if n, err := readAll(t.Context(), s); n != 256<<10 || !errors.Is(err, remote.ErrChanged) {
		t.Errorf("%d bytes, %v", n, err)
	}
}

func TestRefusals(t *testing.T) {
	toFile := func(r xrootx.Request) []byte {
		return frame(r.Stream, xrootx.Redirect, xrootx.Numbered(-1, "file://localhost/etc/passwd"))
	}
	for says, address := range map[string]string{"gsi or krb5": serve(t, "&P=gsi,v:10400&P=krb5,host/x", holder), "not xroot": serve(t, "", toFile)} {
		if _, err := open(t, address).Stat(t.Context(), "f"); !errors.Is(err, remote.ErrRejected) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}

// No reply may crash the client, or give more than was asked for.
func FuzzReplies(f *testing.F) {
	f.Add(uint16(xrootx.Read), uint16(xrootx.OK), []byte("short"))
	f.Add(uint16(xrootx.Dirlist), uint16(xrootx.OK), []byte(xrootx.StatListing+"\n..\n1 2 3 4\na\n1 2 16 4\x00"))
	f.Add(uint16(xrootx.Open), uint16(xrootx.Attn), xrootx.Numbered(xrootx.LateAnswer, "\x00\x00\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00"))
	var answer atomic.Pointer[func(xrootx.Request) []byte]
	address := serve(f, "", func(r xrootx.Request) []byte { return (*answer.Load())(r) })
	f.Fuzz(func(t *testing.T, code, status uint16, body []byte) {
		if xrootx.Status(status) == xrootx.Redirect || strings.Contains(string(body), "\x0f\xa4") {
			t.Skip("it could name any host")
		}
		answer.Store(new(func(r xrootx.Request) []byte {
			if r.Code == xrootx.Code(code) {
				return frame(r.Stream, xrootx.Status(status), body)
			}
			return holder(r)
		}))
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		s := open(t, address)
		if n, err := readAll(ctx, s); n > version.Size || (err == nil && n < version.Size) {
			t.Errorf("%d bytes, %v", n, err)
		}
		page, _ := s.List(ctx, "", "")
		for _, obj := range page.Objects {
			kit.Check(t, remote.CheckKey(obj.Key))
		}
	})
}

// In dCache and EOS a head node answers a stat, and sends an open to a server that has times of its own and knows no paths.
func TestADataServerIsHeldToItsOwnWord(t *testing.T) {
	for _, c := range []struct {
		head, later string // the head node's stat line, and the data server's after the open
		want        error
	}{
		{"1 300000 16 7", "1 300000 16 0", nil},
		{"1 300000 16 8", "1 300000 16 0", remote.ErrChanged},
		{"1 300000 16 7", "1 300000 16 1", remote.ErrChanged},
	} {
		pool := serve(t, "", func(r xrootx.Request) []byte {
			switch {
			case r.Code == xrootx.Open:
				return ok(r, "hand\x00\x00\x00\x00\x00\x00\x00\x001 300000 16 0")
			case r.Code != xrootx.Stat:
				return holder(r)
			case len(r.Data) > 0:
				return frame(r.Stream, xrootx.Failed, xrootx.Numbered(int32(xrootx.NotFound), ""))
			}
			return ok(r, c.later)
		})
		s := open(t, serve(t, "", func(r xrootx.Request) []byte {
			if r.Code == xrootx.Stat {
				return ok(r, c.head)
			}
			return frame(r.Stream, xrootx.Redirect, xrootx.Numbered(-1, "root://"+pool+"//d/f"))
		}))
		if n, err := readAll(t.Context(), s); !errors.Is(err, c.want) || (err == nil && n != version.Size) {
			t.Errorf("with %v: %d bytes, %v", c, n, err)
		}
	}
}
