// Package client calls a daemon's stats and admin routes, and prints the replies.
package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/front/server"
)

// timeout bounds a request that does no long work.
const timeout = 30 * time.Second

// A Client talks to one node.
type Client struct {
	// Node is the address as it was given.
	Node  string
	base  *url.URL
	token string
	http  *http.Client
}

// New returns a client of the node at addr, which is a URL, or a host and port.
func New(addr, token string, tlsConfig *tls.Config) (*Client, error) {
	raw := addr
	if !strings.Contains(addr, "://") {
		raw = map[bool]string{false: "http://", true: "https://"}[tlsConfig != nil] + addr
	}
	base, err := url.Parse(raw)
	if err != nil || base.Host == "" || base.User != nil {
		return nil, errors.New("an address is a host and port, or a URL with no password")
	}
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{addr, base, token, &http.Client{Transport: &http.Transport{TLSClientConfig: tlsConfig}, CheckRedirect: noRedirects}}, nil
}

// A refusal is the daemon's answer to a request that failed.
type refusal struct {
	status int
	text   string
}

func (r refusal) Error() string { return r.text }

func (r refusal) Is(target error) bool {
	return target == map[int]error{
		http.StatusBadRequest: fs.ErrInvalid, http.StatusNotFound: fs.ErrNotExist,
		http.StatusUnauthorized: fs.ErrPermission, http.StatusForbidden: fs.ErrPermission,
	}[r.status]
}

func (c *Client) do(ctx context.Context, method, path string, body []byte) (io.ReadCloser, error) {
	u := *c.base
	u.Path = strings.TrimSuffix(u.Path, "/") + path
	req, err := http.NewRequestWithContext(ctx, method, u.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.token)
	}
	resp, err := c.http.Do(req)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("the daemon at %s has not answered in %v; it may be paused or overloaded: %w", c.Node, timeout, context.DeadlineExceeded)
	} else if inner, ok := errors.AsType[*url.Error](err); ok {
		return nil, fmt.Errorf("cannot reach the daemon at %s: %w", c.Node, inner.Err)
	}
	if resp.StatusCode/100 != 2 {
		defer resp.Body.Close()
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 8<<10))
		if resp.StatusCode/100 == 3 {
			return nil, fmt.Errorf("%w: a path has no empty, . or .. element", fs.ErrInvalid)
		}
		if bytes.HasPrefix(text, []byte("Client sent an HTTP request to an HTTPS server")) { // net/http's words
			text = []byte("it serves TLS: write https:// before its address, or give --ca-file")
		}
		return nil, refusal{resp.StatusCode, fmt.Sprintf("%s: %s", c.Node, bytes.TrimSpace(text))}
	}
	return resp.Body, nil
}

// Get returns the JSON at path.
func Get[T any](ctx context.Context, c *Client, path string) (value T, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	body, err := c.do(ctx, http.MethodGet, path, nil)
	if err != nil {
		return value, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&value); err != nil {
		return value, fmt.Errorf("%s does not answer as a tiercache: %w", c.Node, err)
	}
	return value, nil
}

// Post calls an admin route that takes and gives nothing.
func (c *Client) Post(ctx context.Context, verb string) error {
	body, err := c.do(ctx, http.MethodPost, "/admin/"+verb, nil)
	if err != nil {
		return err
	}
	return body.Close()
}

// Apply calls an admin route that works on files, and each with every line of progress.
func (c *Client) Apply(ctx context.Context, verb string, sel server.Selection, each func(server.Progress)) error {
	request, err := json.Marshal(sel)
	if err != nil {
		return err
	}
	body, err := c.do(ctx, http.MethodPost, "/admin/"+verb, request)
	if err != nil {
		return err
	}
	defer body.Close()
	for dec := json.NewDecoder(body); ; {
		var p server.Progress
		if err := dec.Decode(&p); err != nil {
			return fmt.Errorf("%s stopped before it had finished: %w", c.Node, err)
		}
		each(p)
		if p.Finished {
			return nil
		}
	}
}

// List returns the entries of origin/prefix. Without the right to the admin routes, that needs server.listing.
func (c *Client) List(ctx context.Context, dir string) ([]server.Entry, error) {
	body, err := c.do(ctx, http.MethodGet, "/admin/list/"+dir, nil)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) {
		if public, publicErr := c.do(ctx, http.MethodGet, "/data/"+dir+"/", nil); publicErr == nil {
			body, err = public, nil
		}
	}
	if err != nil {
		return nil, err
	}
	defer body.Close()
	var listing server.Listing
	if err := json.NewDecoder(body).Decode(&listing); err != nil {
		return nil, fmt.Errorf("%s does not answer as a tiercache: %w", c.Node, err)
	}
	return listing.Entries, nil
}
