package tiercache

import (
	"cmp"

	"github.com/tiercache/tiercache/internal/vfs"
)

// WithFS lets a test fail disk operations and fake the disk's usage.
func WithFS(fs *vfs.FS) Option { return func(o *options) { o.fs = fs } }

// WithLimits shrinks the bounds that have no YAML key; 0 leaves one as it is.
func WithLimits(descriptors, mappings int, remembered int64) Option {
	return func(o *options) {
		o.maxDescriptors = cmp.Or(descriptors, o.maxDescriptors)
		o.maxMappings = cmp.Or(mappings, o.maxMappings)
		o.maxRemembered = cmp.Or(remembered, o.maxRemembered)
	}
}

// Check runs the consistency checker on an idle cache.
func (c *Cache) Check() error { return c.table.Check() }
