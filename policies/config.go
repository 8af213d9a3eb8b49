// Package policies is tiercache's configuration: the YAML schema, its defaults
// and its validation.
//
// Start from [Load], [Parse] or [Default], change what you need, and pass the
// result to tiercache.Open. docs/configuration.md describes every key.
package policies

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// Config is the whole configuration of a cache.
type Config struct {
	// Dirs holds the directory for cached data.
	Dirs []string `yaml:"dirs"`
	// BlockSize is the unit of download and eviction: a multiple of 32KiB, up to 8MiB.
	BlockSize Size              `yaml:"block_size"`
	Origins   map[string]Origin `yaml:"origins"`
	Tier1     Tier1             `yaml:"tier1"`
	Tier2     Tier2             `yaml:"tier2"`
	Admission Admission         `yaml:"admission"`
	Server    Server            `yaml:"server"`
}

// Origin is a named remote store. A zero field selects its default.
type Origin struct {
	// URL is s3://bucket/prefix, http(s)://host/path or file:///path. It is
	// empty for an origin whose store is given to tiercache.WithStore.
	URL string `yaml:"url,omitempty"`

	// Endpoint, Region, PathStyle and Anonymous are for S3. PathStyle is
	// implied by an Endpoint that is an IP address or a name without dots.
	Endpoint  string `yaml:"endpoint,omitempty"`
	Region    string `yaml:"region,omitempty"`
	PathStyle bool   `yaml:"path_style,omitempty"`
	Anonymous bool   `yaml:"anonymous,omitempty"`
	// AccessKey and SecretKey replace the AWS credential chain.
	AccessKey string `yaml:"access_key,omitempty"`
	SecretKey Secret `yaml:"secret_key,omitempty"`

	// Headers and BearerToken go with every request to an HTTP origin's host.
	Headers     map[string]Secret `yaml:"headers,omitempty"`
	BearerToken Secret            `yaml:"bearer_token,omitempty"`

	// CAFile adds trusted roots; CertFile and KeyFile are a client certificate. All are PEM.
	CAFile   string `yaml:"ca_file,omitempty"`
	CertFile string `yaml:"cert_file,omitempty"`
	KeyFile  string `yaml:"key_file,omitempty"`

	// Revalidate is how long a file's version is trusted by later opens.
	Revalidate Duration `yaml:"revalidate"`
	// Verify is "none", or "md5" to check a whole file before any of it is read.
	Verify string `yaml:"verify" fold:"case"`
	// ShardDepth is how many leading path elements the daemon takes as a key's shard.
	ShardDepth int `yaml:"shard_depth"`
	// Connections bounds the downloads under way at once.
	Connections int `yaml:"connections"`
	// Timeout is how long one request may stay silent.
	Timeout Duration `yaml:"timeout"`
	// RetryFor is how long failed requests are repeated while none makes progress.
	RetryFor Duration `yaml:"retry_for"`
}

// Tier1 configures the blocks held in memory.
type Tier1 struct {
	// Capacity is a size, or a share of the memory that the process may use.
	Capacity Amount `yaml:"capacity"`
}

// Tier2 configures the blocks held on local disk.
type Tier2 struct {
	// Capacity is a size, or a share of the file system.
	Capacity Amount `yaml:"capacity"`
}

// Admission configures what may enter the cache, and how fast.
type Admission struct {
	// Buffer bounds the memory for data in flight.
	Buffer Size `yaml:"buffer"`
}

// Server configures the daemon. The library does not use it.
type Server struct {
	Listen string `yaml:"listen"`
}

// Default returns the configuration of an empty file.
func Default() Config {
	base, err := os.UserCacheDir()
	if err != nil {
		base = os.TempDir()
	}
	return Config{
		Dirs:      []string{filepath.Join(base, "tiercache")},
		BlockSize: 256 * KiB,
		Origins:   map[string]Origin{},
		Tier1:     Tier1{Capacity: Amount{Percent: 25}},
		Tier2:     Tier2{Capacity: Amount{Bytes: 10 * GiB}},
		Admission: Admission{Buffer: 256 * MiB},
		Server:    Server{Listen: "127.0.0.1:8480"},
	}
}

// WithDefaults returns o with the defaults in place of its zero fields.
func (o Origin) WithDefaults() Origin {
	o.Revalidate = cmp.Or(o.Revalidate, Duration(time.Minute))
	o.Verify = cmp.Or(o.Verify, "none")
	o.Connections = cmp.Or(o.Connections, 128)
	o.Timeout = cmp.Or(o.Timeout, Duration(10*time.Second))
	o.RetryFor = cmp.Or(o.RetryFor, Duration(15*time.Second))
	return o
}

// Clone returns a copy of c that shares no memory with it.
func (c Config) Clone() Config {
	c.Dirs = slices.Clone(c.Dirs)
	origins := make(map[string]Origin, len(c.Origins))
	for name, o := range c.Origins {
		o.Headers = maps.Clone(o.Headers)
		origins[name] = o
	}
	c.Origins = origins
	return c
}
