package fleet

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/tiers"
)

const (
	// These bound the requests of either kind that are served at once. Each holds one block in memory.
	maxLending, lendingMemory = 512, 128 << 20
	// stallFor is how long a peer may take over its request, or over a frame.
	stallFor = 10 * time.Second
)

func (f *Fleet) serve(ln net.Listener) {
	routes := http.NewServeMux()
	routes.Handle("POST "+blocksRoute, handle(f, decodeWant, f.serveBlocks))
	routes.Handle("POST "+pullRoute, handle(f, decodeWant, f.servePull))
	routes.Handle("POST "+changedRoute, handle(f, decodeNews, func(_ context.Context, _ http.ResponseWriter, n news) {
		f.engine.ChangedElsewhere(n.paths, n.settled)
	}))
	f.server = &http.Server{
		Handler: routes, ReadHeaderTimeout: stallFor, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 4 << 10,
		ErrorLog: slog.NewLogLogger(f.log.Handler(), slog.LevelDebug),
	}
	go func() { _ = f.server.Serve(tls.NewListener(ln, f.tlsConfig())) }() // it ends with the server
}

func handle[T any](f *Fleet, decode func([]byte) (T, error), serve func(context.Context, http.ResponseWriter, T)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if f.authenticate(*r.TLS) != nil { // its secret has been withdrawn since it connected
			panic(http.ErrAbortHandler)
		}
		control := http.NewResponseController(w)
		_ = control.SetReadDeadline(time.Now().Add(stallFor))
		_ = control.SetWriteDeadline(time.Time{})
		body, readErr := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
		_ = control.SetReadDeadline(time.Time{})
		request, err := decode(body)
		if err != nil || readErr != nil {
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		serve(r.Context(), w, request)
	}
}

// open returns nil if this node has nothing to say of the version.
func (f *Fleet) open(ctx context.Context, w want) *engine.Loan {
	v := f.current()
	if name, ok := v.origins[w.store]; ok {
		return f.engine.OpenForPeer(ctx, name, w.version, w.download && !v.self.Passive)
	}
	return nil
}

// serveBlocks answers with a gap whatever it cannot give, so that the asker turns elsewhere and learns the origin's own error.
func (f *Fleet) serveBlocks(ctx context.Context, w http.ResponseWriter, want want) {
	out := &answer{w: w, control: http.NewResponseController(w)}
	at, gapEnd, tokens := want.off, want.end, f.lending
	if want.download { // otherwise only this node's own disk can be slow, and the asker should not wait for that
		tokens = f.downloading
		defer out.keepAlive()()
	}
	select {
	case tokens <- struct{}{}:
		defer func() { <-tokens }()
	case <-ctx.Done():
		return
	}
	if loan := f.open(ctx, want); loan != nil {
		defer loan.Close()
		gapEnd, _ = loan.Lend(ctx, want.off, want.end, loan.MayDownload, func(data []byte, sums []uint32) (err error) {
			for ; len(data) > 0 && err == nil; sums = sums[min(len(sums), maxFrame/tiers.ChunkSize):] {
				n := min(len(data), maxFrame)
				err = out.send(frameData, int64(n), sums[:min(len(sums), maxFrame/tiers.ChunkSize)], data[:n])
				data, at = data[n:], at+int64(n)
			}
			return err
		})
	}
	if at < gapEnd {
		_ = out.send(frameGap, gapEnd-at, nil, nil)
	}
}

// An answer is frames on their way to a peer.
type answer struct {
	mu      sync.Mutex
	w       http.ResponseWriter // nil once it has ended
	control *http.ResponseController
}

func (a *answer) send(kind byte, length int64, sums []uint32, data []byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.w == nil {
		return net.ErrClosed
	}
	_ = a.control.SetWriteDeadline(time.Now().Add(stallFor))
	_, _ = a.w.Write(appendFrame(nil, kind, length, sums))
	_, _ = a.w.Write(data)
	return a.control.Flush()
}

// keepAlive tells the peer that this node is at work, until end is called.
func (a *answer) keepAlive() (end func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var timer *time.Timer
	timer = time.AfterFunc(heartbeat, func() {
		if a.send(frameWait, 0, nil, nil) == nil {
			timer.Reset(heartbeat)
		}
	})
	return func() {
		timer.Stop()
		a.mu.Lock()
		defer a.mu.Unlock()
		a.w = nil
	}
}
