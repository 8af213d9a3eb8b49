package s3

import (
	"bufio"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/s3x"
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

// send makes one request. Clients retry, and only they can send a body again.
// If the origin refuses, the error is a [refusal].
func (c *call) send(ctx context.Context, req s3x.Request) (*http.Response, error) {
	patience := min(time.Duration(c.shard.Source().Config().Timeout), 10_000*time.Hour)
	if req.Method != http.MethodGet && req.Method != http.MethodHead {
		patience = max(patience, slowWrite)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	watchdog := time.AfterFunc(patience, func() { cancel(fmt.Errorf("origin was silent for %v: %w", patience, os.ErrDeadlineExceeded)) })
	defer watchdog.Stop()
	if up, ok := req.Body.(*upload); ok {
		up.progress = func() { watchdog.Reset(patience) }
	}
	c.shard.Counters().Requests.Add(1)
	resp, err := c.s3.Send(ctx, req)
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		c.shard.Counters().Errors.Add(1)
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
		c.shard.Counters().Errors.Add(1)
	}
	return nil, refusalOf(resp.StatusCode, data)
}

// A refusal is an error that the origin gave.
type refusal struct {
	error
	status int // the origin's own
	// certain is set if the request has had no effect, and will have none.
	certain bool
}

func (r refusal) Unwrap() error { return r.error }

func refusalOf(status int, body []byte) refusal {
	var said errorReply
	_ = xml.Unmarshal(body, &said) // that of a HEAD is empty
	// These are about our credentials and addresses, and a client would try to mend its own.
	ours := []string{"AuthorizationHeaderMalformed", "ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "NoSuchBucket", "RequestTimeTooSkewed", "SignatureDoesNotMatch"}
	certain := status < 500 || said.Code == "SlowDown"
	if status < 400 || slices.Contains(ours, said.Code) {
		return refusal{s3x.Errorf(http.StatusInternalServerError, "InternalError", "the origin answered this server %d %s", status, said.Code), status, certain}
	}
	return refusal{&s3x.Error{Status: status, Code: cmp.Or(said.Code, strings.ReplaceAll(http.StatusText(status), " ", "")), Message: said.Message}, status, certain}
}

// exchange is send for a reply that is XML.
func (c *call) exchange(ctx context.Context, req s3x.Request) (element, error) {
	resp, err := c.send(ctx, req)
	if err != nil {
		return element{}, err
	}
	defer resp.Body.Close()
	return readReply(resp.Body)
}

func readReply(body io.Reader) (reply element, err error) {
	data, err := readAll(body, maxReplyXML)
	if err == nil {
		reply, err = parseElement(data)
	}
	if err != nil {
		return reply, fmt.Errorf("the origin's reply cannot be read: %s", err.Error())
	} else if reply.XMLName.Local == "Error" { // a copy can fail after its status has gone
		return reply, refusalOf(http.StatusInternalServerError, data)
	}
	return reply, nil
}

// request returns the call as the origin is to have it, without a body.
func (c *call) request() (req s3x.Request, err error) {
	if err := c.needS3(); err != nil {
		return req, err
	}
	req = s3x.Request{Method: c.r.Method, Key: c.s3.Prefix + c.key, Query: c.query}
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
	c.takeHeader(resp)
	web.Inert(c.w.Header())
	if resp.ContentLength >= 0 {
		c.w.Header().Set("Content-Length", strconv.FormatInt(resp.ContentLength, 10))
	}
	body := &web.Body{ResponseWriter: c.w, Status: resp.StatusCode}
	n, err := io.Copy(body, resp.Body)
	c.shard.Counters().DownloadedBytes.Add(n)
	c.shard.Counters().BypassedBytes.Add(n)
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
	return c.answer(resp, func(error) {})
}

// answer passes on a success, whose body is XML or nothing. It calls ended before the client can know the outcome.
func (c *call) answer(resp *http.Response, ended func(error)) error {
	defer resp.Body.Close()
	c.takeHeader(resp)
	body := bufio.NewReader(resp.Body)
	empty, begun := c.keepAlive(body)
	var reply element
	var err error
	if !empty {
		if reply, err = readReply(body); err == nil {
			err = c.localize(&reply)
		}
	}
	ended(err)
	switch {
	case begun && err != nil:
		_, _ = c.w.Write(marshal(c.errorReply(asError(err))))
	case begun:
		_, _ = c.w.Write(marshal(reply))
	case err != nil:
		return err
	case empty:
		c.w.WriteHeader(resp.StatusCode)
	default:
		sendXML(c, resp.StatusCode, reply)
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
