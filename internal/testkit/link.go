package testkit

import (
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"
	"time"
)

// Proxy returns the URL of a server that passes each request through fault, on its way to the one at target.
func Proxy(t testing.TB, target string, fault Fault) string {
	to, err := url.Parse(target)
	Check(t, err)
	proxy := httputil.NewSingleHostReverseProxy(to)
	proxy.Transport, proxy.ErrorLog = &http.Transport{MaxIdleConnsPerHost: 64}, slog.NewLogLogger(Quiet.Handler(), slog.LevelError)
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { BreakOff() }
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fault(w, r, proxy.ServeHTTP) }))
	t.Cleanup(server.Close)
	return server.URL
}

// Relay joins each connection to link with one to server, until link is closed. A round
// trip takes latency longer, and each connection carries so many bytes a second either way.
func Relay(link net.Listener, server string, latency time.Duration, bytesPerSecond int64) {
	for {
		client, err := link.Accept()
		if err != nil {
			return
		}
		conn, err := net.Dial("tcp", server)
		if err != nil {
			_ = client.Close()
			continue
		}
		go carry(conn, client, latency, bytesPerSecond)
		go carry(client, conn, 0, bytesPerSecond)
	}
}

// carry has each byte arrive late, however many are on their way.
func carry(to, from net.Conn, latency time.Duration, bytesPerSecond int64) {
	const burst = 2 * time.Millisecond // which makes up for sleeps that run over
	type packet struct {
		data []byte
		due  time.Time
	}
	packets := make(chan packet, 1<<12)
	defer close(packets)
	go func() {
		defer to.Close()
		for p := range packets {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data)
		}
	}()
	buffer := make([]byte, 128<<10)
	for free := time.Now(); ; time.Sleep(time.Until(free)) {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		packets <- packet{append([]byte(nil), buffer[:n]...), time.Now().Add(latency)}
		if earliest := time.Now().Add(-burst); free.Before(earliest) {
			free = earliest
		}
		free = free.Add(time.Duration(n) * time.Second / time.Duration(bytesPerSecond))
	}
}
