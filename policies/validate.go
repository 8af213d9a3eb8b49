package policies

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/input"
)

// A problem is one fault in a configuration.
type problem struct {
	key   string // dotted path, such as "tier1.high"; may be empty
	line  int    // 0 if unknown
	cause string
}

type problems []problem

func (ps *problems) add(key, format string, args ...any) {
	*ps = append(*ps, problem{key: key, cause: fmt.Sprintf(format, args...)})
}

// err returns one error with a line for each problem, or nil.
func (ps problems) err(file string) error {
	const most = 20
	var errs []error
	for _, p := range ps[:min(len(ps), most)] {
		var parts []string
		switch {
		case file != "" && p.line > 0:
			parts = append(parts, fmt.Sprintf("%s:%d", file, p.line))
		case file != "":
			parts = append(parts, file)
		case p.line > 0:
			parts = append(parts, fmt.Sprintf("line %d", p.line))
		}
		if p.key != "" {
			parts = append(parts, p.key)
		}
		errs = append(errs, errors.New(strings.Join(append(parts, p.cause), ": ")))
	}
	if len(ps) > most {
		errs = append(errs, fmt.Errorf("and %d more problems", len(ps)-most))
	}
	return errors.Join(errs...)
}

// Validate reports everything that is wrong with c, each fault by its key.
func (c Config) Validate() error { return c.problems().err("") }

func (c Config) problems() problems {
	var ps problems
	switch {
	case len(c.Dirs) == 0 || slices.Contains(c.Dirs, ""):
		ps.add("dirs", "name a directory")
	case len(slices.Compact(slices.Sorted(slices.Values(c.Dirs)))) < len(c.Dirs):
		ps.add("dirs", "names a directory twice")
	}
	if c.BlockSize < 32*KiB || c.BlockSize > 8*MiB || c.BlockSize%(32*KiB) != 0 {
		ps.add("block_size", "%v is not a multiple of 32KiB from 32KiB to 8MiB", c.BlockSize)
	} else if page := Size(os.Getpagesize()); c.BlockSize%page != 0 {
		ps.add("block_size", "%v is not a multiple of this machine's %v pages", c.BlockSize, page)
	}
	for _, name := range slices.Sorted(maps.Keys(c.Origins)) {
		ps.origin(name, c.Origins[name].WithDefaults())
		fallback := c.Origins[name].Fallback
		if _, known := c.Origins[fallback]; fallback != "" && (!known || fallback == name) {
			ps.add("origins."+name+".fallback", "%q is not another origin", fallback)
		}
	}
	ps.tier("tier1", c.Tier1.Capacity, c.Tier1.TTL, c.Tier1.Eviction, c.Tier1.Low, c.Tier1.High)
	ps.oneOf("tier1.backing", cmp.Or(c.Tier1.Backing, "copy"), "copy", "mapped")
	ps.tier("tier2", c.Tier2.Capacity, c.Tier2.TTL, c.Tier2.Eviction, c.Tier2.Low, c.Tier2.High)
	ps.schedule("lifecycle.schedule", c.Lifecycle.Schedule)
	if !strings.EqualFold(c.Lifecycle.Scrub, "never") {
		ps.schedule("lifecycle.scrub", c.Lifecycle.Scrub)
	}
	if c.Tier3.Listings < 0 {
		ps.add("tier3.listings", "must not be negative")
	}
	ps.positive("tier3.stale_commit_retention", c.Tier3.StaleCommitRetention)
	ps.interval("tier3.lease", cmp.Or(c.Tier3.Lease, Default().Tier3.Lease))
	ps.interval("tier3.poll", cmp.Or(c.Tier3.Poll, Default().Tier3.Poll))
	ps.admission(c.Admission, c.BlockSize)
	ps.rules(c)
	ps.quotas(c)
	ps.server(c.Server)
	ps.s3(c.Server, c.Origins)
	ps.issuers(c.Server.Tokens.Issuers, c.Origins)
	ps.cluster(c.Cluster)
	return ps
}

func (ps *problems) tier(key string, capacity Amount, ttl Duration, eviction string, low, high Percent) {
	ps.amount(key+".capacity", capacity)
	ps.positive(key+".ttl", ttl)
	ps.oneOf(key+".eviction", eviction, "lru", "lfu", "s3fifo")
	ps.amount(key+".low", Amount{Percent: low})
	ps.amount(key+".high", Amount{Percent: high})
	if low > high {
		ps.add(key+".low", "%v is over high, which is %v", low, high)
	}
}

func (ps *problems) schedule(key, spec string) {
	if _, err := input.ParseSchedule(spec); err != nil {
		ps.add(key, `%q is not a cron spec, such as "@every 10s" or "*/5 * * * *": %v`, spec, err)
	}
}

func (ps *problems) admission(a Admission, blockSize Size) {
	marks := []struct {
		name string
		Amount
	}{{"low", a.Watermarks.Low}, {"high", a.Watermarks.High}, {"flood", a.Watermarks.Flood}}
	for i, m := range marks {
		key := "admission.watermarks." + m.name
		ps.amount(key, m.Amount)
		if m.Amount == (Amount{}) {
			ps.add(key, "0 is unclear: write 100%% to turn it off")
		}
		for _, next := range marks[i+1:] {
			switch {
			case next.Percent != 0 && m.Percent > next.Percent:
				ps.add(key, "%v is over %s, which is %v", m.Amount, next.name, next.Amount)
			case m.Bytes != 0 && m.Bytes < next.Bytes:
				ps.add(key, "%v free is fuller than %s, which is %v free", m.Amount, next.name, next.Amount)
			default:
				continue
			}
			break
		}
	}
	ps.amount("admission.upload_backlog", a.UploadBacklog)
	if a.DownloadRate < 0 || a.UploadRate < 0 || a.ThrottleRate < 0 {
		ps.add("admission", "has a negative rate")
	}
	if a.Buffer < blockSize {
		ps.add("admission.buffer", "%v is less than one block of %v", a.Buffer, blockSize)
	}
	ps.oneOf("admission.when_full", a.WhenFull, "bypass", "block")
}

func (ps *problems) amount(key string, a Amount) {
	if a.Bytes < 0 || a.Percent < 0 || a.Percent > 100 || (a.Bytes != 0 && a.Percent != 0) {
		ps.add(key, "give either a size or a percentage from 0%% to 100%%")
	}
}

func (ps *problems) oneOf(key, value string, choices ...string) {
	if !slices.Contains(choices, value) {
		ps.add(key, "%q is not one of %s", value, strings.Join(choices, ", "))
	}
}

func (ps *problems) positive(key string, d Duration) {
	if d <= 0 {
		ps.add(key, "must be a positive duration")
	}
}

func (ps *problems) interval(key string, d Duration) {
	if d < Duration(time.Millisecond) || d > Duration(365*day) {
		ps.add(key, "must be from 1ms to 365d")
	}
}

var originName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

func (ps *problems) origin(name string, o Origin) {
	key := "origins." + name
	if !originName.MatchString(name) {
		ps.add(key, "a name starts with a letter or digit, and holds only those and . _ -")
	}
	if scheme, ok := ps.originURL(key+".url", o.URL); ok {
		ps.originScheme(key, scheme, o)
	}
	if o.Endpoint != "" {
		if u, err := url.Parse(o.Endpoint); err != nil || u.Host == "" || u.User != nil || !isHTTP(u.Scheme) {
			ps.add(key+".endpoint", "must be a URL such as https://s3.example.org, with no password")
		}
	}
	if (o.AccessKey == "") != (o.SecretKey == "") {
		ps.add(key, "access_key and secret_key go together")
	}
	if o.Anonymous && o.AccessKey+o.Profile+o.RoleARN != "" {
		ps.add(key+".anonymous", "contradicts access_key, profile and role_arn")
	}
	if o.Profile != "" && o.AccessKey != "" {
		ps.add(key+".profile", "contradicts access_key")
	}
	if o.RoleARN != "" && !strings.HasPrefix(o.RoleARN, "arn:") {
		ps.add(key+".role_arn", "%q is no ARN, such as arn:aws:iam::123456789012:role/reader", o.RoleARN)
	}
	if (o.CertFile == "") != (o.KeyFile == "") {
		ps.add(key, "cert_file and key_file go together")
	}
	ps.oneOf(key+".conditional_writes", o.ConditionalWrites, "auto", "off")
	ps.oneOf(key+".cache_control", cmp.Or(o.CacheControl, "honor"), "honor", "ignore")
	if o.MaxRequest < 4*KiB {
		ps.add(key+".max_request", "must be at least 4KiB")
	}
	ps.oneOf(key+".verify", o.Verify, "none", "md5")
	if o.Redirect && (o.Verify == "md5" || o.Fallback != "" || strings.HasPrefix(o.URL, "file:")) {
		ps.add(key+".redirect", "needs an S3, HTTP or xroot origin with no verify or fallback, which a redirect would skip")
	}
	if o.ShardDepth < 0 {
		ps.add(key+".shard_depth", "must not be negative")
	}
	if o.Connections < 0 {
		ps.add(key+".connections", "must not be negative")
	}
	if o.Timeout == Immediately {
		ps.add(key+".timeout", "0s would fail every request: write never to wait without limit")
	}
	ps.positive(key+".revalidate", cmp.Or(o.Revalidate, Immediately))
	ps.positive(key+".stale_if_error", o.StaleIfError)
	ps.positive(key+".list_ttl", o.ListTTL)
	ps.positive(key+".missing_ttl", cmp.Or(o.MissingTTL, Immediately))
	ps.positive(key+".timeout", o.Timeout)
	ps.positive(key+".retry_for", o.RetryFor)
}

func isHTTP(scheme string) bool { return scheme == "http" || scheme == "https" }

func isXroot(scheme string) bool { return scheme == "root" || scheme == "roots" }

func isPort(s string) bool {
	port, err := strconv.ParseUint(s, 10, 16)
	return err == nil && port > 0
}

// originURL checks raw. Its messages never quote the URL, which may hold a secret.
func (ps *problems) originURL(key, raw string) (scheme string, ok bool) {
	if raw == "" {
		return "", true
	}
	u, err := url.Parse(raw)
	switch {
	case err != nil:
		ps.add(key, "is not a URL")
	case u.Scheme != "s3" && u.Scheme != "file" && !isHTTP(u.Scheme) && !isXroot(u.Scheme):
		ps.add(key, "must start with s3://, http://, https://, root://, roots:// or file://")
	case isXroot(u.Scheme) && (u.User != nil || strings.Contains(u.Host, ",") || (u.Port() != "" && !isPort(u.Port()))):
		ps.add(key, "must name one host, with a port of 1 to 65535 if any, and no user")
	case u.User != nil:
		ps.add(key, "must not hold a user or password: use access_key, bearer_token or headers")
	case u.RawQuery != "" || u.Fragment != "":
		ps.add(key, "must not have a query or fragment: write ? as %%3F and # as %%23")
	case u.Scheme == "file" && (u.Host != "" || u.Path == ""):
		ps.add(key, "needs an absolute path after three slashes, such as file:///mnt/archive")
	case u.Scheme != "file" && u.Host == "":
		ps.add(key, "names no bucket or host")
	default:
		return u.Scheme, true
	}
	return "", false
}

// originScheme refuses the keys that o's kind of store would ignore.
func (ps *problems) originScheme(key, scheme string, o Origin) {
	s3, web, xroot := scheme == "s3", isHTTP(scheme), isXroot(scheme)
	for _, k := range []struct {
		name     string
		set, ok  bool
		belongTo string
	}{
		{"endpoint", o.Endpoint != "", s3, "s3://"},
		{"region", o.Region != "", s3, "s3://"},
		{"path_style", o.PathStyle, s3, "s3://"},
		{"anonymous", o.Anonymous, s3, "s3://"},
		{"upload_checksums", o.UploadChecksums, s3, "s3://"},
		{"access_key", o.AccessKey != "", s3, "s3://"},
		{"profile", o.Profile != "", s3, "s3://"},
		{"role_arn", o.RoleARN != "", s3, "s3://"},
		{"requester_pays", o.RequesterPays, s3, "s3://"},
		{"cache_control", o.CacheControl == "honor", web || scheme == "", "http(s)://"},
		{"headers", len(o.Headers) > 0, web, "http(s)://"},
		{"bearer_token", o.BearerToken != "", web || scheme == "roots", "http(s):// or roots://"},
		{"ca_file", o.CAFile != "", s3 || web || xroot, "s3://, http(s):// or root(s)://"},
		{"cert_file", o.CertFile != "", s3 || web || xroot, "s3://, http(s):// or root(s)://"},
	} {
		if k.set && !k.ok {
			ps.add(key+"."+k.name, "applies only to an origin whose url is %s", k.belongTo)
		}
	}
}
