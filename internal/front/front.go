// Package front is what every way into a served cache needs, whatever its
// protocol: who may do what, the limit on requests, TLS, draining, the file that
// a path names, and the class of an error. Each package below it is one protocol.
package front

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tiercache/tiercache/internal/accesslog"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/meter"
	"github.com/tiercache/tiercache/policies"
)

// Options configures a [Node].
type Options struct {
	Logger *slog.Logger
	// Load reads the configuration again. Without it there is no reload.
	Load func() (policies.Config, error)
	// Scope, unless it is empty, is the only origin or origin/prefix that the fronts serve.
	Scope string
}

// A Node is one cache as its fronts share it. They count against one limit,
// reload together, and drain together.
type Node struct {
	Engine  *engine.Engine
	Logger  *slog.Logger
	Traffic *meter.Fronts

	scope     string
	issuing   issuer.Options
	slots     slots
	services  []Service
	load      func() (policies.Config, error)
	settings  atomic.Pointer[Settings]
	reloading sync.Mutex
	draining  atomic.Bool
}

// Settings is the server's part of the configuration, with its files read. It
// never changes, and a request keeps to the one that it began under.
type Settings struct {
	policies.Server
	// Keys are those of the S3 front, by id.
	Keys map[string]*Key

	tokens    []token
	issuers   *issuer.Verifier
	users     []uint32          // who needs no token; nil for all
	tls       *tls.Config       // nil without TLS
	accessLog *accesslog.Writer // may be nil
}

// New returns the node of en, under en's configuration.
func New(en *engine.Engine, opts Options) (*Node, error) {
	n := &Node{Engine: en, Logger: cmp.Or(opts.Logger, slog.Default()), Traffic: en.Traffic(), load: opts.Load}
	cfg := en.Config()
	n.issuing = issuer.Options{Dir: cmp.Or(cfg.MetadataDir, cfg.Dirs[0]), Logger: n.Logger}
	set, err := loadSettings(cfg.Server, n.issuing, nil)
	if err != nil {
		return nil, err
	}
	if err := n.openAccessLog(set); err != nil {
		return nil, err
	}
	n.scope = strings.TrimSuffix(opts.Scope, "/")
	n.slots.setLimit(set.MaxRequests)
	n.settings.Store(set)
	return n, nil
}

// loadSettings takes over the issuers' keys from old, which may be nil.
func loadSettings(cfg policies.Server, issuing issuer.Options, old *issuer.Verifier) (set *Settings, err error) {
	set = &Settings{Server: cfg}
	if set.users, err = loadUsers(cfg.LocalUsers); err != nil {
		return nil, fmt.Errorf("server.local_users: %w", err)
	}
	if set.tokens, err = loadTokens(cfg.Tokens); err != nil {
		return nil, fmt.Errorf("server.tokens: %w", err)
	}
	if set.issuers, err = issuer.New(cfg.Tokens.Issuers, issuing, old); err != nil {
		return nil, fmt.Errorf("server.tokens.issuers: %w", err)
	}
	if set.Keys, err = loadKeys(cfg.S3.Keys); err != nil {
		return nil, fmt.Errorf("server.s3.keys: %w", err)
	}
	if set.tls, err = loadTLS(cfg.TLS); err != nil {
		return nil, fmt.Errorf("server.tls: %w", err)
	}
	return set, nil
}

// openAccessLog gives set its own, or the one in force if that has the same file.
func (n *Node) openAccessLog(set *Settings) (err error) {
	if old := n.Settings(); old != nil && old.AccessLog == set.AccessLog {
		set.accessLog = old.accessLog
	} else if set.AccessLog != "" {
		set.accessLog, err = accesslog.New(set.AccessLog, n.Logger)
	}
	if err != nil {
		return fmt.Errorf("server.access_log: %w", err)
	}
	return nil
}

// Check returns what would keep a node from starting with cfg on this machine.
func Check(cfg policies.Server) error {
	_, err := loadSettings(cfg, issuer.Options{}, nil)
	return err
}

// Patience returns how long a client may go without taking or sending a byte. It is
// stall_timeout, with "never" kept from overflowing a deadline.
func (set *Settings) Patience() time.Duration {
	return min(time.Duration(set.StallTimeout), 10_000*time.Hour)
}

// Settings returns those in force.
func (n *Node) Settings() *Settings { return n.settings.Load() }

// ErrNoReload is what [Node.Reload] returns without [Options.Load].
var ErrNoReload = fmt.Errorf("%w: this cache has no configuration file to read again", errors.ErrUnsupported)

// Reload reads the configuration, the tokens and the certificates again. If
// anything is wrong, nothing changes.
func (n *Node) Reload() error {
	if n.load == nil {
		return ErrNoReload
	}
	n.reloading.Lock()
	defer n.reloading.Unlock()
	cfg, err := n.load()
	if err != nil {
		return err
	}
	set, err := loadSettings(cfg.Server, n.issuing, n.Settings().issuers)
	if err != nil {
		return err
	}
	if len(n.Settings().Keys) > 0 && len(set.Keys) == 0 && set.S3.Listen != "" {
		return fmt.Errorf("%w: removing the last of server.s3.keys would let anyone in, and needs a restart", fs.ErrInvalid)
	}
	if err := n.openAccessLog(set); err != nil {
		return err
	}
	if err := n.Engine.Reload(cfg); err != nil {
		return err
	}
	n.slots.setLimit(set.MaxRequests)
	n.settings.Store(set)
	return nil
}
