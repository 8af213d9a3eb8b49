package main

import (
	"cmp"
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
	Capacity, Tier1 int64
	ListTTL         string
	// Revalidate is empty for the default.
	Revalidate string
	// PEM has a certificate and its key if both the origin and the cache speak TLS, and Scheme is then https.
	PEM, Scheme string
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
	// files are further templates, which are written beside CONFIG under these names.
	files map[string]string
}

const (
	tiercacheConfig = `{dirs: ["{{.Dir}}"], {{with .Tier1}}tier1: {capacity: {{.}}}, {{end}}tier2: {capacity: {{.Capacity}}}, server: {listen: "127.0.0.1:{{.Port}}", ` +
		`{{with .PEM}}tls: {cert_file: {{.}}, key_file: {{.}} }, {{end}}` +
		`s3: {listen: "127.0.0.1:{{.FrontPort}}", keys: {id: bench, secret: {env: BENCH_SECRET}}}}, `
	trust       = `{{with .Revalidate}}revalidate: {{.}}, {{end}}`
	overHTTP    = tiercacheConfig + `origins: {b: { ` + trust + `url: "{{.Scheme}}://{{.Origin}}/data/b"}}}`
	overS3      = tiercacheConfig + `origins: {b: { ` + trust + `url: "s3://data/b", endpoint: "{{.Scheme}}://{{.Origin}}", region: us-east-1, access_key: bench, secret_key: bench{{with .ListTTL}}, list_ttl: {{.}}{{end}} }}}`
	rcloneFlags = ` --config /dev/null --checkers 64 --cache-dir {{.Dir}}` +
		` --vfs-cache-mode full --vfs-cache-max-size {{.Capacity}}B --vfs-cache-poll-interval 1s`
	rcloneStreams = rcloneFlags + ` --vfs-read-chunk-streams 16 --vfs-read-chunk-size 4M`
	rcloneServe   = `rclone serve http :http: --http-url {{.Scheme}}://{{.Origin}}/data/b/ --addr 127.0.0.1:{{.Port}} --baseurl /data/b{{with .PEM}} --cert {{.}} --key {{.}}{{end}}`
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
    listen 127.0.0.1:{{.Port}} backlog=4096{{if .PEM}} ssl{{end}};
    {{with .PEM}}ssl_certificate {{.}}; ssl_certificate_key {{.}}; ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;
    proxy_ssl_protocols TLSv1.3; proxy_ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256;{{end}}
    location / {
      proxy_pass {{.Scheme}}://source; proxy_http_version 1.1; proxy_set_header Connection "";
      slice 1m; proxy_set_header Range $slice_range; proxy_cache_key $uri$slice_range;
      proxy_cache slices; proxy_cache_lock on; proxy_cache_valid 200 206 1d;
    }
  }
}`},
	// Its slices are as small as they can be, which is the size of our blocks. It reads its disk past the page cache, so it is given memory.
	{name: "trafficserver", program: "traffic_server", command: `env PROXY_CONFIG_CONFIG_DIR={{.Run}} traffic_server`, files: map[string]string{
		"records.config": `
CONFIG proxy.config.http.server_ports STRING {{.Port}}:ip-in=127.0.0.1{{if .PEM}}:ssl{{end}}
CONFIG proxy.config.admin.user_id STRING #-1
CONFIG proxy.config.local_state_dir STRING {{.Run}}
CONFIG proxy.config.log.logfile_dir STRING {{.Run}}
CONFIG proxy.config.log.logging_enabled INT 0
CONFIG proxy.config.crash_log_helper STRING NULL
CONFIG proxy.config.exec_thread.autoconfig.scale FLOAT 1.0
CONFIG proxy.config.http.wait_for_cache INT 2
CONFIG proxy.config.http.cache.required_headers INT 0
CONFIG proxy.config.http.cache.heuristic_min_lifetime INT 86400
CONFIG proxy.config.cache.ram_cache.size INT {{.Memory}}
CONFIG proxy.config.ssl.server.TLSv1_3.cipher_suites STRING TLS_AES_128_GCM_SHA256
CONFIG proxy.config.ssl.client.TLSv1_3.cipher_suites STRING TLS_AES_128_GCM_SHA256
CONFIG proxy.config.ssl.client.verify.server.policy STRING DISABLED
`,
		"remap.config": `map / {{.Scheme}}://{{.Origin}}/ @plugin=slice.so @pparam=--blockbytes=256k @pparam=--ref-relative @pparam=--prefetch-count=16` +
			` @plugin=cache_range_requests.so` + "\n",
		"storage.config":       "{{.Dir}} {{.Capacity}}\n",
		"ssl_multicert.config": "{{with .PEM}}dest_ip=* ssl_cert_name={{.}}{{end}}\n",
		"ip_allow.yaml":        "ip_allow: [{apply: in, ip_addrs: 127.0.0.1, action: allow, methods: ALL}]\n",
	}},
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
	{name: "s3fs", program: "s3fs", kind: mounting, command: `env AWS_ACCESS_KEY_ID=bench AWS_SECRET_ACCESS_KEY=bench s3fs data:/b {{.Mount}} -f` +
		` -o ro,url=http://{{.Origin}},use_path_request_style,use_cache={{.Dir}},parallel_count=16,multireq_max=64,kernel_cache,umask=0022`},
}

// KiB returns a percentage of the capacity.
func (s setup) KiB(percent int64) int64 { return s.Capacity * percent / 100 / kib }

// Memory returns how much a peer may keep in its own memory: our tier1's capacity, or else all of a workload's hot data.
func (s setup) Memory() int64 { return cmp.Or(s.Tier1, min(s.Capacity, 2*gib)) }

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
	cmd.Env = append(os.Environ(), "CONFIG="+path, "BENCH_SECRET=bench", "AWS_EC2_METADATA_DISABLED=true", "SSL_CERT_FILE="+s.PEM, "AWS_CA_BUNDLE="+s.PEM)
	for name, text := range c.files {
		if err := os.WriteFile(filepath.Join(s.Run, name), []byte(expand(text, s)), 0o644); err != nil {
			return nil, err
		}
	}
	return cmd, os.WriteFile(path, []byte(expand(c.config, s)), 0o644)
}

func expand(text string, s setup) string {
	var out strings.Builder
	if err := template.Must(template.New("").Parse(text)).Execute(&out, s); err != nil {
		panic(fmt.Sprint("a built-in template is wrong: ", err))
	}
	return out.String()
}
