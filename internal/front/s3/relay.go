package s3

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/engine/retry"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
	"github.com/tiercache/tiercache/remote"
)

// slowWrite is how long an origin may be silent over a write. It may be copying gigabytes.
const slowWrite = 15 * time.Minute

func (c *call) needS3() error {
	if c.s3 == nil {
		return unsupported("this call needs an S3 origin")
	}
	return nil
}

// A watched reader ends its request if the origin is silent.
type watched struct {
	io.ReadCloser
	watchdog *time.Timer
	patience time.Duration
	cancel   context.CancelCauseFunc
}

func (w *watched) Read(p []byte) (int, error) {
	w.watchdog.Reset(w.patience)
	defer w.watchdog.Stop()
	return w.ReadCloser.Read(p)
}

func (w *watched) Close() error {
	defer w.cancel(nil)
	return w.ReadCloser.Close()
}

// A progressing reader tells of each read.
type progressing struct {
	io.Reader
	progress func()
	// failed is set once the client's body has.
	failed *atomic.Bool
}

func (r progressing) Read(p []byte) (int, error) {
	r.progress()
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.failed.Store(true)
	}
	return n, err
}

// send makes one request. Clients retry, and only they can send a body again.
// If the origin refuses, the error is a [refusal].
func (c *call) send(ctx context.Context, req s3x.Request) (*http.Response, error) {
	patience := min(time.Duration(c.shard.Source().Config().Timeout), 10_000*time.Hour)
	if req.Method != http.MethodGet && req.Method != http.MethodHead {
		patience = max(patience, slowWrite)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	watchdog := time.AfterFunc(patience, func() { cancel(retry.Stalled(patience)) })
	defer watchdog.Stop()
	var bodyFailed atomic.Bool
	if req.Body != nil {
		req.Body = progressing{req.Body, func() { watchdog.Reset(patience) }, &bodyFailed}
	}
	resp, err := c.s3.Send(c.shard.Counters().CountCall(ctx), req)
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		if !bodyFailed.Load() && c.r.Context().Err() == nil { // else the client is at fault
			c.shard.Counters().Failed(err)
		}
		cancel(nil)
		return nil, err
	}
	resp.Body = &watched{resp.Body, watchdog, patience, cancel}
	if resp.StatusCode/100 == 2 || resp.StatusCode == http.StatusNotModified {
		return resp, nil
	}
	defer resp.Body.Close()
	data, _ := readAll(resp.Body, maxRequestXML)
	if resp.StatusCode >= 500 {
		c.shard.Counters().Failed(&remote.Refusal{Status: resp.StatusCode})
	}
	return nil, c.refusalOf(resp.StatusCode, resp.Header, data)
}

// A refusal is an error that the origin gave.
type refusal struct {
	error
	status int // the origin's own
	// certain is set if the request has had no effect, and will have none.
	certain bool
}

func (r refusal) Unwrap() error { return r.error }

func (c *call) refusalOf(status int, header http.Header, body []byte) refusal {
	said, _ := parseElement(body) // that of a HEAD is empty
	code, message := said.field("Code"), said.field("Message")
	certain := status < 500 || status == http.StatusNotImplemented || code == "SlowDown"
	if status < 400 || slices.Contains(ourFaults, code) {
		return refusal{s3x.Errorf(http.StatusInternalServerError, "InternalError", "the origin answered this server %d %s", status, code), status, certain}
	}
	said.remove("Code", "Message", "Resource", "RequestId", "HostId", "Region", "Endpoint")
	if said.XMLName.Local != "Error" || c.localizeNames(&said) != nil {
		said.Children = nil
	}
	err := &s3x.Error{Status: status, Code: cmp.Or(code, strings.ReplaceAll(http.StatusText(status), " ", "")), Message: message}
	return refusal{withDetails(err, passedOn(header), said.Children...), status, certain}
}

// exchange is send for a reply that is XML.
func (c *call) exchange(ctx context.Context, req s3x.Request) (element, error) {
	resp, err := c.send(ctx, req)
	if err != nil {
		return element{}, err
	}
	defer resp.Body.Close()
	return c.readReply(resp.Body)
}

func (c *call) readReply(body io.Reader) (reply element, err error) {
	data, err := readAll(body, maxReplyXML)
	if err == nil {
		reply, err = parseElement(data)
	}
	if err != nil {
		return reply, fmt.Errorf("the origin's reply cannot be read: %s", err.Error())
	} else if reply.XMLName.Local == "Error" { // a copy can fail after its status has gone
		return reply, c.refusalOf(http.StatusInternalServerError, nil, data)
	}
	return reply, nil
}

// request returns the call as the origin is to have it, without a body.
func (c *call) request() (req s3x.Request, err error) {
	if err := c.needS3(); err != nil {
		return req, err
	}
	req = s3x.Request{Method: c.r.Method, Query: c.query}
	if c.key != "" {
		req.Key = c.s3.Prefix + c.key
	}
	req.Header, err = c.relayedHeader()
	return req, err
}

// relayRead passes an object through.
func (c *call) relayRead() error {
	req, err := c.request()
	if err != nil {
		return err
	}
	resp, err := c.send(c.r.Context(), req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	maps.Copy(c.w.Header(), passedOn(resp.Header))
	web.Inert(c.w.Header())
	if resp.ContentLength >= 0 {
		c.w.Header().Set("Content-Length", strconv.FormatInt(resp.ContentLength, 10))
	}
	body := &web.Body{ResponseWriter: c.w, Status: resp.StatusCode}
	n, err := io.Copy(body, resp.Body)
	c.shard.Counters().DownloadedBytes.Add(n)
	c.shard.Counters().BypassedBytes.Add(n)
	if n > 0 {
		c.shard.Counters().Misses.Add(int(n))
		fetch.NoteMiss(c.r.Context())
	}
	return body.End(c.r, c.node, &c.node.Traffic.S3, err)
}

// relayPlainly is for a call that has no body, and changes no object.
func (c *call) relayPlainly() error {
	req, err := c.request()
	if err != nil {
		return err
	}
	resp, err := c.send(c.r.Context(), req)
	if err != nil {
		return err
	}
	return c.answer(resp, func(outcome) {})
}

// An outcome is how a relayed call has ended.
type outcome struct {
	err error
	// These are the origin's, after a success.
	header http.Header
	reply  element
}

// answer passes on a success, whose body is XML or nothing. It calls ended before the client can know the outcome.
func (c *call) answer(resp *http.Response, ended func(outcome)) error {
	defer resp.Body.Close()
	maps.Copy(c.w.Header(), passedOn(resp.Header))
	body := bufio.NewReader(resp.Body)
	empty, begun := c.keepAlive(body)
	var reply element
	var err error
	if !empty {
		if reply, err = c.readReply(body); err == nil {
			err = c.localize(&reply)
		}
	}
	ended(outcome{err, resp.Header, reply})
	switch {
	case begun && err != nil:
		_, _ = c.w.Write(c.errorReply(failureOf(err), rand.Text()).appendTo(nil))
	case begun:
		_, _ = c.w.Write(reply.appendTo(nil))
	case err != nil:
		return err
	case empty:
		if resp.StatusCode != http.StatusNoContent {
			c.w.Header().Set("Content-Length", "0")
		}
		c.w.WriteHeader(resp.StatusCode)
	default:
		c.sendXML(resp.StatusCode, reply)
	}
	return nil
}

// keepAlive reads up to the document in body. S3 sends spaces while it copies, so that no client gives up;
// once that has gone on for a second, the reply is begun, and they are passed on.
func (c *call) keepAlive(body *bufio.Reader) (empty, begun bool) {
	if _, err := body.Peek(1); errors.Is(err, io.EOF) {
		return true, false
	}
	for began := time.Now(); ; {
		switch next, _ := body.Peek(1); {
		case len(next) == 0:
			return false, begun
		case next[0] > ' ':
			next, _ = body.Peek(2)
			if string(next) != "<?" {
				return false, begun
			}
			_, _ = body.ReadSlice('>')
			continue
		}
		_, _ = body.Discard(1)
		if time.Since(began) < time.Second || body.Buffered() > 0 {
			continue
		}
		if !begun {
			begun = true
			c.w.Header().Set("Content-Type", "application/xml")
			_, _ = io.WriteString(c.w, xml.Header)
		}
		_, _ = io.WriteString(c.w, " ")
		_ = http.NewResponseController(c.w).Flush()
	}
}
