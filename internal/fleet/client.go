package fleet

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/engine/origin"
	"github.com/tiercache/tiercache/internal/engine/retry"
)

// connectFor bounds a connection's set-up, which may go on for the next request after its own has given up.
const connectFor = 5 * time.Second

var (
	errSilent = errors.New("it has gone silent")
	errSlow   = errors.New("it is taking too long over the origin")
)

// newTransport returns one that takes no proxy from the environment.
func (f *Fleet) newTransport() *http.Transport {
	return &http.Transport{
		DialContext: (&net.Dialer{Timeout: connectFor}).DialContext, TLSClientConfig: f.tlsConfig(), TLSHandshakeTimeout: connectFor,
		MaxIdleConns: 1024, MaxIdleConnsPerHost: 32, IdleConnTimeout: time.Minute, MaxResponseHeaderBytes: 4 << 10, DisableCompression: true,
	}
}

// post returns the body of m's answer, which the caller closes.
func (f *Fleet) post(ctx context.Context, m *member, route string, body []byte) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+m.Address.String()+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header["Idempotency-Key"] = nil // so that it is sent again if its idle connection proves to be closed
	f.requests.Add(1)
	resp, err := f.transport.RoundTrip(req)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	} else if err := f.authenticate(*resp.TLS); err != nil || resp.StatusCode != http.StatusOK {
		return nil, errors.Join(cmp.Or(err, errors.New(resp.Status)), resp.Body.Close())
	}
	return resp.Body, nil
}

// call is post for a request whose answer is empty.
func (f *Fleet) call(ctx context.Context, m *member, route string, body []byte) error {
	ctx, done := retry.WithOwner(ctx, m.life)
	defer done(nil)
	answer, err := f.post(ctx, m, route, body)
	if err != nil {
		f.errors.Add(1)
		return err
	}
	return answer.Close()
}

// An asker is one step of a route. It implements [origin.Peer].
type asker struct {
	f     *Fleet
	store storeHash
	step
}

func (a *asker) Fetch(ctx context.Context, r origin.PeerRequest, take func([]byte) error) (gapEnd int64) {
	if a.avoided() { // since the route was made
		return r.End
	}
	gapEnd, err := a.fetch(ctx, r, take)
	if err == nil {
		a.failures.Store(0)
		return gapEnd
	} else if ctx.Err() != nil {
		return r.End
	}
	a.f.errors.Add(1)
	if a.avoid() && a.life.Err() == nil {
		a.f.log.Warn("a peer has failed; others are asked in its place", "name", a.Name, "blocks", a.Address, "error", err)
	}
	return r.End
}

var frames = sync.Pool{New: func() any { return new([maxFrame]byte) }}

func (a *asker) fetch(ctx context.Context, r origin.PeerRequest, take func([]byte) error) (gapEnd int64, err error) {
	ctx, cancel := retry.WithOwner(ctx, a.life)
	defer cancel(nil)
	watch := a.f.newWatch(a.process, func() { cancel(errSilent) })
	defer watch.stop()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { watch.heard() }})
	w := want{store: a.store, version: r.Version, off: r.Off, end: r.End, download: a.download}
	answer, err := a.f.post(ctx, a.member, blocksRoute, w.encode())
	if err != nil {
		return 0, err
	}
	defer answer.Close()
	buffer := frames.Get().(*[maxFrame]byte)
	defer frames.Put(buffer)
	gapEnd = r.End
	for at, progress := r.Off, time.Now(); at < gapEnd; {
		kind, length, err := readFrame(answer, buffer, at, r.End)
		if err == nil {
			watch.heard()
		}
		switch {
		case err != nil:
			return 0, cmp.Or(context.Cause(ctx), err)
		case kind == frameWait && time.Since(progress) > r.Patience:
			return 0, errSlow
		case kind == frameData:
			if err := take(buffer[:length]); err != nil {
				return 0, err
			}
			progress = time.Now()
		case kind == frameGap:
			gapEnd = at + length
		}
		at += length
	}
	_, _ = io.CopyN(io.Discard, answer, 64) // to its end, so that the connection is kept
	return gapEnd, nil
}
