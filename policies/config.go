// Package policies is tiercache's configuration: the YAML schema, its defaults
// and its validation.
//
// Start from [Load], [Parse] or [Default], change what you need, and pass the
// result to tiercache.Open. docs/configuration.md describes every key.
package policies

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"
)

// Config is the whole configuration of a cache.
type Config struct {
	// Dirs holds a directory on each disk for cached data.
	Dirs []string `yaml:"dirs" kind:"path"`
	// MetadataDir holds the index. If it is empty, the first of Dirs does, unless another already has it.
	MetadataDir string `yaml:"metadata_dir" kind:"path"`
	// BlockSize is the unit of download and eviction: a multiple of 32KiB, up to 8MiB.
	BlockSize Size              `yaml:"block_size"`
	Origins   map[string]Origin `yaml:"origins"`
	Tier1     Tier1             `yaml:"tier1"`
	Tier2     Tier2             `yaml:"tier2"`
	Tier3     Tier3             `yaml:"tier3"`
	Lifecycle Lifecycle         `yaml:"lifecycle"`
	Admission Admission         `yaml:"admission"`
	// Rules combine, as [Rule] says. Of Quotas, the first that matches a file applies.
	Rules   []Rule  `yaml:"rules"`
	Quotas  []Quota `yaml:"quotas"`
	Server  Server  `yaml:"server"`
	Cluster Cluster `yaml:"cluster"`
}

// Origin is a named remote store. A zero field selects its default.
type Origin struct {
	// URL is s3://bucket/prefix, http(s)://host/path, root(s)://host//path or file:///path. It is
	// empty for an origin whose store is given to tiercache.WithStore.
	URL string `yaml:"url,omitempty"`

	// Endpoint, Region, PathStyle and Anonymous are for S3. PathStyle is
	// implied by an Endpoint that is an IP address or a name without dots.
	Endpoint  string `yaml:"endpoint,omitempty"`
	Region    string `yaml:"region,omitempty"`
	PathStyle bool   `yaml:"path_style,omitempty"`
	Anonymous bool   `yaml:"anonymous,omitempty"`
	// UploadChecksums adds a CRC to S3 uploads, which some compatible stores reject.
	UploadChecksums bool `yaml:"upload_checksums,omitempty"`
	// RequesterPays agrees to be charged for requests to S3, as some buckets demand.
	RequesterPays bool `yaml:"requester_pays,omitempty"`
	// AccessKey and SecretKey replace the AWS credential chain. AccessKey too may name a source, as a [Secret] does.
	AccessKey string `yaml:"access_key,omitempty" kind:"secret"`
	SecretKey Secret `yaml:"secret_key,omitempty"`
	// Profile names one in the shared AWS files, to use in place of the environment's.
	Profile string `yaml:"profile,omitempty"`
	// RoleARN is a role that is assumed with those credentials.
	RoleARN string `yaml:"role_arn,omitempty"`

	// Headers and BearerToken go with every request to an HTTP origin's host. A roots origin takes the token for ztn.
	Headers     map[string]Secret `yaml:"headers,omitempty"`
	BearerToken Secret            `yaml:"bearer_token,omitempty"`

	// CAFile adds trusted roots; CertFile and KeyFile are a client certificate. All are PEM.
	CAFile   string `yaml:"ca_file,omitempty" kind:"path"`
	CertFile string `yaml:"cert_file,omitempty" kind:"path"`
	KeyFile  string `yaml:"key_file,omitempty" kind:"path"`

	// Writable allows files to be created and removed, and shards to be committed.
	Writable bool `yaml:"writable"`
	// CacheWrites set to false keeps what is written through a front out of tier2.
	CacheWrites *bool `yaml:"cache_writes"`
	// ConditionalWrites is "auto", or "off" to send no conditions: the operator vouches for one writer of each shard.
	ConditionalWrites string `yaml:"conditional_writes" kind:"choice"`
	// Revalidate is how long a file's version is trusted by later opens. If it is not set,
	// each open asks the origin, unless an HTTP origin has given the file a lifetime.
	Revalidate Duration `yaml:"revalidate,omitempty"`
	// StaleIfError is how old a version, a listing or "not found" may be while the origin cannot answer.
	StaleIfError Duration `yaml:"stale_if_error"`
	// ListTTL is how long a directory's listing is trusted.
	ListTTL Duration `yaml:"list_ttl"`
	// MissingTTL is how long "not found" is trusted. If it is not set, that is Revalidate, up to a second.
	MissingTTL Duration `yaml:"missing_ttl,omitempty"`
	// CacheControl is "honor", to obey an HTTP origin's Cache-Control, Expires and Vary, or "ignore".
	// Left empty it is "honor" for an http(s) URL, except for files that are never revalidated.
	CacheControl string `yaml:"cache_control,omitempty" kind:"choice"`
	// MaxRequest is the largest range that is asked for.
	MaxRequest Size `yaml:"max_request"`
	// Verify is "none", or "md5" to check a whole file before any of it is read.
	Verify string `yaml:"verify" kind:"choice"`
	// Fallback names an origin with the same immutable files, which gives the blocks that this one cannot.
	Fallback string `yaml:"fallback,omitempty"`
	// Redirect lets the daemon send clients to the origin for data that it would rather not fetch.
	Redirect bool `yaml:"redirect"`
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
	// TTL is how long a block may go unread.
	TTL Duration `yaml:"ttl"`
	// Eviction is "lru", "lfu" or "s3fifo".
	Eviction string `yaml:"eviction" kind:"choice"`
	// A lifecycle run that finds the tier fuller than High evicts down to Low.
	High Percent `yaml:"high"`
	Low  Percent `yaml:"low"`
	// Backing is "copy", or "mapped" for read-only mappings of the local files. Empty is "copy".
	Backing string `yaml:"backing" kind:"choice"`
	// Lock keeps the tier from being swapped out.
	Lock bool `yaml:"lock"`
}

// Tier2 configures the blocks held on local disk.
type Tier2 struct {
	// Capacity is a size, or a share of the file systems.
	Capacity Amount `yaml:"capacity"`
	// TTL, Eviction, High and Low are as in [Tier1].
	TTL      Duration `yaml:"ttl"`
	Eviction string   `yaml:"eviction" kind:"choice"`
	High     Percent  `yaml:"high"`
	Low      Percent  `yaml:"low"`
	// Mirror downloads every file that the cache knows of, and keeps it.
	Mirror bool `yaml:"mirror"`
}

// Tier3 configures what is remembered of the origins, and deleted there.
type Tier3 struct {
	// Listings bounds the listings that are kept, in memory and again in the index.
	Listings Size `yaml:"listings"`
	// StaleCommitRetention is how long a commit is kept after the next was made.
	StaleCommitRetention Duration `yaml:"stale_commit_retention" kind:"deletes"`
	// DryRun logs what retention would delete, and deletes nothing.
	DryRun bool `yaml:"dry_run"`
	// Lease is how long a reader that has died keeps its snapshots from retention.
	Lease Duration `yaml:"lease"`
	// Poll is how often a replica that waits asks for a newer commit.
	Poll Duration `yaml:"poll"`
}

// Lifecycle configures the runs that move blocks between the tiers.
type Lifecycle struct {
	// Schedule is a cron spec.
	Schedule string `yaml:"schedule"`
	// Scrub is a cron spec, or "never", for checking all of tier2 at ScrubRate.
	Scrub     string `yaml:"scrub"`
	ScrubRate Rate   `yaml:"scrub_rate"`
}

// Admission configures what may enter the cache, and how fast.
type Admission struct {
	Watermarks Watermarks `yaml:"watermarks"`
	// DownloadRate bounds all downloads together.
	DownloadRate Rate `yaml:"download_rate"`
	// UploadRate bounds the uploads of all files that this node makes.
	UploadRate Rate `yaml:"upload_rate"`
	// UploadBacklog is how much of primaries' files may wait for upload before new ones are
	// held back: a size, or a share of tier2's capacity.
	UploadBacklog Amount `yaml:"upload_backlog"`
	// ThrottleRate is how fast downloads may outrun evictions over the low watermark.
	ThrottleRate Rate `yaml:"throttle_rate"`
	// Buffer bounds the memory for data in flight.
	Buffer Size `yaml:"buffer"`
	// WhenFull is what a miss does over the flood watermark: "bypass" or "block".
	WhenFull string `yaml:"when_full" kind:"choice"`
	// Frozen serves what is cached, and passes the rest through.
	Frozen bool `yaml:"frozen"`
}

// Watermarks are levels of the real file system: each the share that is used,
// or the bytes that are still free.
type Watermarks struct {
	Low   Amount `yaml:"low"`
	High  Amount `yaml:"high"`
	Flood Amount `yaml:"flood"`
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
		Tier1:     Tier1{Capacity: Amount{Percent: 25}, TTL: Duration(10 * time.Minute), Eviction: "lru", Backing: "copy", High: 95, Low: 90},
		Tier2:     Tier2{Capacity: Amount{Bytes: 10 * GiB}, TTL: Duration(7 * day), Eviction: "lfu", High: 95, Low: 90},
		Lifecycle: Lifecycle{Schedule: "@every 10s", Scrub: "never", ScrubRate: Rate(16 * MiB)},
		Tier3:     Tier3{Listings: 128 * MiB, StaleCommitRetention: Never, Lease: Duration(10 * time.Minute), Poll: Duration(500 * time.Millisecond)},
		Admission: Admission{
			Watermarks:    Watermarks{Low: Amount{Percent: 85}, High: Amount{Percent: 90}, Flood: Amount{Percent: 95}},
			UploadBacklog: Amount{Percent: 50}, ThrottleRate: Rate(32 * MiB), Buffer: 256 * MiB, WhenFull: "bypass",
		},
		Cluster: Cluster{Handover: Duration(10 * time.Second)},
		Server:  Server{DrainDelay: Immediately, MaxRequests: 1024, MaxShards: 1000, StallTimeout: Duration(30 * time.Second)},
	}
}

// WithDefaults returns o with the defaults in place of its zero fields. Revalidate and
// MissingTTL stay zero, since their defaults depend on the file.
func (o Origin) WithDefaults() Origin {
	o.StaleIfError = cmp.Or(o.StaleIfError, Immediately)
	o.CacheWrites = cmp.Or(o.CacheWrites, new(true))
	o.ListTTL = cmp.Or(o.ListTTL, Duration(time.Second))
	o.ConditionalWrites = cmp.Or(o.ConditionalWrites, "auto")
	o.MaxRequest = cmp.Or(o.MaxRequest, 8*MiB)
	o.Verify = cmp.Or(o.Verify, "none")
	o.Connections = cmp.Or(o.Connections, 128)
	o.Timeout = cmp.Or(o.Timeout, Duration(10*time.Second))
	o.RetryFor = cmp.Or(o.RetryFor, Duration(15*time.Second))
	return o
}

// Clone returns a copy of c that shares no memory with it.
func (c Config) Clone() Config {
	c.Dirs, c.Server.Hosts = slices.Clone(c.Dirs), slices.Clone(c.Server.Hosts)
	c.Server.LocalUsers, c.Server.S3.Keys = slices.Clone(c.Server.LocalUsers), slices.Clone(c.Server.S3.Keys)
	c.Server.Tokens.Issuers = slices.Clone(c.Server.Tokens.Issuers)
	c.Cluster.Join, c.Cluster.OtherSecrets = slices.Clone(c.Cluster.Join), slices.Clone(c.Cluster.OtherSecrets)
	for i, k := range c.Server.S3.Keys {
		c.Server.S3.Keys[i].Origins, c.Server.S3.Keys[i].Paths = slices.Clone(k.Origins), slices.Clone(k.Paths)
	}
	origins := make(map[string]Origin, len(c.Origins))
	for name, o := range c.Origins {
		o.Headers, o.CacheWrites = maps.Clone(o.Headers), clonePointer(o.CacheWrites)
		origins[name] = o
	}
	c.Origins = origins
	c.Rules, c.Quotas = slices.Clone(c.Rules), slices.Clone(c.Quotas)
	for i, r := range c.Rules {
		c.Rules[i].Cache, c.Rules[i].Mirror, c.Rules[i].Tier1 = clonePointer(r.Cache), clonePointer(r.Mirror), clonePointer(r.Tier1)
	}
	return c
}

func clonePointer(p *bool) *bool {
	if p == nil {
		return nil
	}
	return new(*p)
}

// YAML returns c as a file with every key in it, and its secrets masked.
func (c Config) YAML() ([]byte, error) {
	var out bytes.Buffer
	enc := yaml.NewEncoder(&out)
	enc.SetIndent(2)
	err := errors.Join(enc.Encode(c), enc.Close())
	return out.Bytes(), err
}
