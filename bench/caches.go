package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"text/template"
)

const ours = "tiercache"

// A setup is what a cache is started with. It serves Origin's /data/b/ under the
// same path on Port, or at Mount.
type setup struct {
	Origin, Port    string
	FrontPort       string // for a second protocol
	Dir, Run, Mount string // empty directories
	Capacity        int64
	ListTTL, Tier1  string
	// Revalidate is empty for the default.
	Revalidate string
}

// A kind is how a cache is read.
type kind int

const (
	proxying kind = iota
	mounting
	xrooting
)

// A cache is one of those compared. Its command runs in the foreground, with
// config at the path CONFIG. Both are templates over a [setup].
type cache struct {
	name, program string
	kind          kind
	config        string
	command       string
}

const (
	tiercacheConfig = `{dirs: ["{{.Dir}}"], {{with .Tier1}}tier1: {capacity: {{.}}}, {{end}}tier2: {capacity: {{.Capacity}}}, server: {listen: "127.0.0.1:{{.Port}}", ` +
		`s3: {listen: "127.0.0.1:{{.FrontPort}}", keys: {id: bench, secret: {env: BENCH_SECRET}}}}, `
	trust       = `{{with .Revalidate}}revalidate: {{.}}, {{end}}`
	overHTTP    = tiercacheConfig + `origins: {b: { ` + trust + `url: "http://{{.Origin}}/data/b"}}}`
	overS3      = tiercacheConfig + `origins: {b: { ` + trust + `url: "s3://data/b", endpoint: "http://{{.Origin}}", region: us-east-1, access_key: bench, secret_key: bench{{with .ListTTL}}, list_ttl: {{.}}{{end}} }}}`
	rcloneFlags = ` --config /dev/null --checkers 64 --cache-dir {{.Dir}}` +
		` --vfs-cache-mode full --vfs-cache-max-size {{.Capacity}}B --vfs-cache-poll-interval 1s`
	rcloneStreams = rcloneFlags + ` --vfs-read-chunk-streams 16 --vfs-read-chunk-size 4M`
	rcloneServe   = `rclone serve http :http: --http-url http://{{.Origin}}/data/b/ --addr 127.0.0.1:{{.Port}} --baseurl /data/b`
	rcloneMount   = `rclone mount :s3:data/b {{.Mount}} --read-only --use-server-modtime --vfs-fast-fingerprint` +
		` --s3-provider Other --s3-endpoint http://{{.Origin}} --s3-access-key-id bench --s3-secret-access-key bench`
)

const (
	asXrootd     = `sh -c "chown -R xrootd {{.Dir}} {{.Run}} && exec setpriv --reuid=xrootd --regid=xrootd --clear-groups xrootd -s {{.Run}}/own.pid -c $CONFIG"`
	xrootdConfig = `
all.export /
all.adminpath {{.Run}}
all.pidpath {{.Run}}
xrd.port {{.Port}}
oss.localroot {{.Dir}}`
	xcacheConfig = xrootdConfig + `
ofs.osslib libXrdPss.so
pss.cachelib libXrdPfc.so
pfc.ram 4g
pfc.diskusage 0.97 0.99 files {{.KiB 50}}k {{.KiB 90}}k {{.KiB 100}}k purgeinterval 60`
)

var caches = []cache{
	{name: ours, program: ours, config: overHTTP, command: "tiercache serve --config $CONFIG"},
	{name: ours + "-s3", program: ours, config: overS3, command: "tiercache serve --config $CONFIG"},
	{name: "nginx", program: "nginx", command: "nginx -e stderr -c $CONFIG", config: `
daemon off; user root; worker_processes auto; error_log stderr; pid {{.Run}}/pid;
events { worker_connections 8192; }
http {
  sendfile on; access_log off; open_file_cache max=4096; keepalive_requests 1000000;
  upstream source { keepalive 256; server {{.Origin}}; }
  proxy_cache_path {{.Dir}} keys_zone=slices:32m levels=1:2 inactive=1d max_size={{.Capacity}} use_temp_path=off;
  server {
    listen 127.0.0.1:{{.Port}} backlog=4096;
    location / {
      proxy_pass http://source; proxy_http_version 1.1; proxy_set_header Connection "";
      slice 1m; proxy_set_header Range $slice_range; proxy_cache_key $uri$slice_range;
      proxy_cache slices; proxy_cache_lock on; proxy_cache_valid 200 206 1d;
    }
  }
}`},
	// Parallel streams speed up its long reads, and make its short ones dear.
	{name: "rclone", program: "rclone", command: rcloneServe + rcloneFlags},
	{name: "rclone-streams", program: "rclone", command: rcloneServe + rcloneStreams},
	{name: "xcache", program: "xrootd", command: asXrootd, config: xcacheConfig + `
xrd.protocol XrdHttp:{{.Port}} libXrdHttp.so
pss.origin http://{{.Origin}}
pfc.blocksize 512k
pfc.prefetch 8`},

	{name: ours, program: ours, kind: xrooting, command: "tiercache serve --config $CONFIG", config: `{dirs: ["{{.Dir}}"], tier2: {capacity: {{.Capacity}}}, ` +
		`server: {listen: "127.0.0.1:{{.FrontPort}}", xroot: {listen: "127.0.0.1:{{.Port}}"}}, origins: {b: { ` + trust + `url: "root://{{.Origin}}//b"}}}`},
	{name: "xcache", program: "xrootd", kind: xrooting, command: asXrootd, config: xcacheConfig + `
pss.origin {{.Origin}}
pfc.blocksize 1m
pfc.prefetch 32`},

	{name: ours, program: ours, kind: mounting, config: overS3, command: "tiercache mount --config $CONFIG b {{.Mount}}"},
	{name: "rclone", program: "rclone", kind: mounting, command: rcloneMount + rcloneFlags},
	{name: "rclone-streams", program: "rclone", kind: mounting, command: rcloneMount + rcloneStreams},
}

// KiB returns a percentage of the capacity.
func (s setup) KiB(percent int64) int64 { return s.Capacity * percent / 100 / kib }

// unavailable says why the cache cannot run here, or nothing.
func (c cache) unavailable() string {
	if (c.program == "xrootd" || c.kind == xrooting) && !onlyLoopback() {
		return "it listens on every interface, and there are others than loopback"
	}
	return missing(c.program)
}

func missing(program string) string {
	if _, err := exec.LookPath(program); program != "" && err != nil {
		return program + " is not installed"
	}
	return ""
}

func onlyLoopback() bool {
	all, err := net.Interfaces()
	return err == nil && !slices.ContainsFunc(all, func(i net.Interface) bool { return i.Flags&(net.FlagUp|net.FlagLoopback) == net.FlagUp })
}

// prepare writes the cache's configuration, and returns its command.
func (c cache) prepare(s setup) (*exec.Cmd, error) {
	path := filepath.Join(s.Run, "config")
	cmd := exec.Command("sh", "-c", "exec "+expand(c.command, s))
	cmd.Env = append(os.Environ(), "CONFIG="+path, "BENCH_SECRET=bench", "AWS_EC2_METADATA_DISABLED=true")
	return cmd, os.WriteFile(path, []byte(expand(c.config, s)), 0o644)
}

func expand(text string, s setup) string {
	var out strings.Builder
	if err := template.Must(template.New("").Parse(text)).Execute(&out, s); err != nil {
		panic(fmt.Sprint("a built-in template is wrong: ", err))
	}
	return out.String()
}
