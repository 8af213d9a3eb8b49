package tiercache

import (
	"log/slog"

	"github.com/tiercache/tiercache/internal/vfs"
	"github.com/tiercache/tiercache/remote"
)

// An Option gives [Open] something that YAML cannot hold.
type Option func(*options)

type options struct {
	stores map[string]remote.Store
	log    *slog.Logger

	// Only tests change these.
	fs             *vfs.FS
	maxDescriptors int
	maxMappings    int
	maxRemembered  int64
}

func defaultOptions() options {
	return options{
		stores:         map[string]remote.Store{},
		log:            slog.Default(),
		fs:             new(vfs.FS),
		maxDescriptors: min(max(vfs.DescriptorLimit()/4, 4), 1024),
		maxMappings:    16384, // a quarter of what Linux allows a process
		maxRemembered:  64 << 20,
	}
}

// WithStore makes store the origin called name. The origin takes its other
// settings from the configuration, if it is there. The cache does not close store.
func WithStore(name string, store remote.Store) Option {
	return func(o *options) { o.stores[name] = store }
}

// WithLogger sets where the cache logs. The default is [slog.Default].
func WithLogger(log *slog.Logger) Option {
	return func(o *options) {
		if log != nil {
			o.log = log
		}
	}
}
