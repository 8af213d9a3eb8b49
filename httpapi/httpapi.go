// Package httpapi serves a cache over HTTP from an embedder's own server: the
// stats, metrics, dashboard, admin and data routes of the daemon.
package httpapi

import (
	"log/slog"
	"net/http"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/server"
	"github.com/tiercache/tiercache/policies"
)

// Options configures a handler. Every field may be left out.
type Options struct {
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
	// Load gives POST /admin/reload the configuration to apply.
	Load func() (policies.Config, error)
	// Data serves /data/, which reads, writes and deletes files, and Admin serves /admin/, to whoever can
	// reach the handler. Neither is needed while server.tokens are set: those routes then take a token.
	Data, Admin bool
}

// New returns the handler of the routes. To serve them below a path, wrap it
// in [http.StripPrefix]; to serve only some, register it for only those.
//
// It applies the tokens, host names and limits under the server key of c's
// configuration, as they are now and after each of its own reloads. Listening,
// TLS and which local users get in are the caller's.
func New(c *tiercache.Cache, opts Options) (http.Handler, error) {
	node, err := front.New((*engine.Engine)(c), front.Options{Logger: opts.Logger, Load: opts.Load})
	if err != nil {
		return nil, err
	}
	routes := server.New(node)
	routes.CloseWithoutTokens(server.Routes{Data: !opts.Data, Admin: !opts.Admin})
	return routes, nil
}
