package xrootstore

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tiercache/tiercache/internal/xrootx"
)

const (
	maxIdle = 256
	// A stock server lets nobody write a file that is open, so an idle connection soon closes its own.
	keepFile = 2 * time.Second
	keepConn = time.Minute
)

// A pool has the idle connections.
type pool struct {
	mu   sync.Mutex
	idle []*conn // the latest last
}

// take returns one that suits, bound to ctx, or nil.
func (p *pool) take(ctx context.Context, suits func(*conn) bool) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, c := range slices.Backward(p.idle) {
		if suits(c) {
			p.idle = slices.Delete(p.idle, i, i+1)
			c.idle.Stop()
			c.bind(ctx)
			return c
		}
	}
	return nil
}

// put takes back c, which may be nil.
func (p *pool) put(c *conn) {
	if c == nil {
		return
	} else if !c.unbind() || c.broken != nil {
		_ = c.socket.Close()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == maxIdle {
		p.closeLocked(0)
	}
	p.idle = append(p.idle, c)
	wait := keepConn
	if c.file != nil {
		wait = keepFile - time.Since(c.file.used)
	}
	var timer *time.Timer
	timer = time.AfterFunc(wait, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if i := slices.Index(p.idle, c); i >= 0 && c.idle == timer && c.file != nil {
			c.closeFile()
			timer.Reset(keepConn)
		} else if i >= 0 && c.idle == timer {
			p.closeLocked(i)
		}
	})
	c.idle = timer
}

// closeFile does not wait for the answer.
func (c *conn) closeFile() {
	if c.file != nil {
		c.start(xrootx.Request{Code: xrootx.Close, Params: xrootx.Params{}.With32(0, uint32(c.file.handle))}, maxReply, nil)
		c.file = nil
	}
}

func (p *pool) closeLocked(i int) {
	p.idle[i].idle.Stop()
	_ = p.idle[i].socket.Close()
	p.idle = slices.Delete(p.idle, i, i+1)
}

// dropTo closes those to a server that has gone away, or been started again.
func (p *pool) dropTo(address string) { p.dropIf(func(c *conn) bool { return c.address == address }) }

func (p *pool) drop() { p.dropIf(func(*conn) bool { return true }) }

func (p *pool) dropIf(which func(*conn) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := len(p.idle) - 1; i >= 0; i-- {
		if which(p.idle[i]) {
			p.closeLocked(i)
		}
	}
}
