package policies_test

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/policies"
)

func parse(t *testing.T, text string) policies.Config {
	t.Helper()
	cfg, err := policies.Parse([]byte(text))
	kit.Check(t, err)
	return cfg
}

func TestEmptyFileIsTheDefault(t *testing.T) {
	for _, text := range []string{"", "# nothing\n", "---\n", "tier1:\n"} {
		if cfg := parse(t, text); !reflect.DeepEqual(cfg, policies.Default()) {
			t.Errorf("%q gave %+v", text, cfg)
		}
	}
}

func TestPresetsLoadAndSurviveBeingShown(t *testing.T) {
	for _, name := range []string{"search", "analytics", "proxy"} {
		cfg, err := policies.Load(name + ".yaml")
		kit.Check(t, err)
		shown, err := cfg.YAML()
		kit.Check(t, err)
		again, err := parse(t, string(shown)).YAML()
		kit.Check(t, err)
		if len(cfg.Origins) == 0 || string(again) != string(shown) {
			t.Errorf("%s was shown as\n%s\nand then as\n%s", name, shown, again)
		}
	}
}

const clean = `tier1: {capacity: 85%, ttl: 36h, eviction: lfu, lock: true}
tier2:
  capacity: 10GB
admission: {download_rate: 2MiB/s, when_full: block}
origins:
  a: {url: "s3://b", shard_depth: 2}
`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := parse(t, clean)
	if want.Tier2.Capacity.Bytes != 10e9 || want.Tier1.TTL != policies.Duration(36*time.Hour) || want.Admission.DownloadRate != 2<<20 {
		t.Fatalf("got %+v", want)
	}
	utf16 := func(order unicode.Endianness) string {
		text, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		kit.Check(t, err)
		return text
	}
	variants := []string{"\ufeff" + clean, "---\n" + clean + "...\n", utf16(unicode.LittleEndian), utf16(unicode.BigEndian)}
	for _, change := range [][2]string{
		{"\n", "\r\n"}, {"85%", "85 %"}, {"85%", "'85%'"}, {"85%", "85\u00a0%"}, {"10GB", "10 GB"}, {"10GB", "10gb"},
		{"10GB", `"10000000000"`}, {"36h", "1d12h"}, {"36h", "1.5 D"}, {"lfu", "LFU"}, {"true", `"True"`}, {"true", "yes"},
		{"2MiB/s", "2m"}, {"2MiB/s", "2 MIB/S"}, {"block", "Block"}, {": 2}", `: "2"}`},
		{`{url: "s3://b", shard_depth: 2}`, `{<<: {url: "s3://b", shard_depth: 1}, shard_depth: 2}`},
	} {
		variants = append(variants, strings.ReplaceAll(clean, change[0], change[1]))
	}
	for _, text := range variants {
		if got, err := policies.Parse([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
}

func TestFaultsAreNamedWithFileLineAndCause(t *testing.T) {
	path := filepath.Join(t.TempDir(), "t.yaml")
	for text, want := range map[string]string{
		"tier1:\n  capacty: 1GiB":                                        `:2: tier1.capacty: unknown key: did you mean "capacity"?`,
		"\nzzz: 1":                                                       ":2: zzz: unknown key: the keys here are dirs,",
		"tier1: {ttl: 1m}\n\ntier1: {ttl: 2m}":                           ":3: tier1: repeated key, first on line 1",
		"tier1:\n\tttl: 1m":                                              ":2: the line is indented with a tab",
		"tier2:\n  high: 50%\n  low: 60%":                                ":3: tier2.low: 60% is over high, which is 50%",
		"\ntier2: {high: 50%}":                                           ":2: tier2.low: 90% is over high",
		"tier2: {high: 0.9}":                                             `:1: tier2.high: "0.9" is not a percentage`,
		"tier2: {capacity: 10}":                                          `:1: tier2.capacity: "10" has no unit`,
		"tier2: {ttl: 10}":                                               `:1: tier2.ttl: "10" has no unit`,
		"tier2: {capacity: '1,5 GB'}":                                    "has a comma",
		"tier2: {capacity: -1GiB}":                                       "is negative",
		"tier2: {capacity: 99999999TiB}":                                 "is too large",
		"tier2: {capacity: 10 gigs}":                                     `unknown unit "gigs"`,
		"tier2: {eviction: mru}":                                         `"mru" is not one of lru, lfu, s3fifo`,
		"tier2: 10GiB":                                                   `:1: tier2: expected "key: value" pairs`,
		"tier3: {stale_commit_retention: 6M}":                            "could be misread",
		"server: {listen: '0.0.0.0:80'}":                                 "would let anyone read",
		"cluster: {listen: ':1', gossip_listen: ':2'}":                   "cluster.secret: is required",
		"cluster: {secret: {env: S}, gossip_listen: ':2'}":               "cluster.listen: is missing",
		"cluster: {listen: ':1', gossip_listen: ':1'}":                   "needs another port",
		"cluster: {listen: '127.0.0.1:1', join: ['192.0.2.1:2']}":        "cluster.listen: is on loopback",
		"cluster: {join: [node1]}":                                       `cluster.join[0]: "node1" is not a host and port`,
		"cluster: {advertise: '192.0.2.1:8484'}":                         "with no port",
		"block_size: 1MB":                                                "not a multiple of 32KiB",
		"admission: {watermarks: {low: 0.85}}":                           `"0.85" has no unit`,
		"admission: {watermarks: {low: 92%}}":                            "watermarks.low: 92% is over high",
		"admission: {watermarks: {low: 1g, high: 2g}}":                   "is fuller than high",
		"admission: {download_rate: 0}":                                  "write unlimited",
		"\nlifecycle: {schedule: often}":                                 `:2: lifecycle.schedule: "often" is not a cron spec`,
		"lifecycle: {schedule: 'TZ=UTC'}":                                "is not a cron spec",
		"lifecycle: {schedule: '0 0 30 2 *'}":                            "never comes",
		"lifecycle:\n  schedule: @every 10s":                             ":2: a value that starts with @ or * needs quotes",
		"rules:\n- match: '**'\n- match: 'a/['":                          ":3: rules[1].match: \"a/[\" is not a valid glob",
		"rules: [{match: '*.tip', pin: true}]":                           `write, say, "**/*.tip"`,
		"rules: [{match: '**', cache: no, pin: yes}]":                    "contradicts",
		"quotas: [{match: a/**, share: 60%}, {match: b/**, share: 60%}]": "over 100%",
		"origins: {a: {url: 'http://u:hunter2@h/'}}":                     "must not hold a user or password",
		"origins: {a: {url: 'root://a,b//x'}}":                           "must name one host",
		"origins: {a: {url: 'root://a:99999//x'}}":                       "with a port of 1 to 65535",
		"origins: {a: {url: 'file:///x', region: eu}}":                   "origins.a.region: applies only to",
		"a: 1\n---\nb: 2":                                                ":2: a second YAML document",
		"# caf\xe9":                                                      ":1: the text is not UTF-8",
		strings.Repeat("#", 1<<20+1):                                     "over 1MiB",
	} {
		kit.WriteFile(t, path, []byte(text))
		_, err := policies.Load(path)
		if err == nil || !strings.HasPrefix(err.Error(), path) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.60q gave the error %v, want %q", text, err, want)
		}
	}
}

func TestAliasBombsAreRefused(t *testing.T) {
	bomb := "origins:\n  a0: &a0 {shard_depth: 1}\n"
	for i := 1; i < 40; i++ {
		bomb += fmt.Sprintf("  a%d: &a%[1]d {<<: [*a%d, *a%[2]d, *a%[2]d]}\n", i, i-1)
	}
	for _, text := range []string{bomb, "tier1: &a {<<: *a}"} {
		if _, err := policies.Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), "aliases") {
			t.Errorf("got the error %v", err)
		}
	}
}

func TestSecretsAreMaskedEverywhere(t *testing.T) {
	cfg := parse(t, `origins:
  s3: {url: "s3://b", access_key: id, secret_key: hunter2}
  web: {url: "https://h", bearer_token: hunter2, headers: {X-Key: hunter2}}`)
	shown, err := cfg.YAML()
	kit.Check(t, err)
	if all := fmt.Sprintf("%s %v %+v %#v", shown, cfg, cfg, cfg); strings.Contains(all, "hunter2") {
		t.Errorf("a secret shows in %s", all)
	}
	if string(cfg.Origins["s3"].SecretKey) != "hunter2" {
		t.Error("the secret is lost")
	}
}

func TestHomeIsExpanded(t *testing.T) {
	t.Setenv("HOME", "/home/someone")
	if dirs := parse(t, "dirs: ~/cache").Dirs; dirs[0] != "/home/someone/cache" {
		t.Errorf("got %q", dirs)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(clean)
	for _, name := range []string{"search", "analytics", "proxy"} {
		text, err := os.ReadFile(name + ".yaml")
		kit.Check(f, err)
		f.Add(string(text))
	}
	f.Fuzz(func(t *testing.T, text string) {
		if cfg, err := policies.Parse([]byte(text)); err == nil {
			kit.Check(t, cfg.Validate())
		}
	})
}

func FuzzUnits(f *testing.F) {
	for _, text := range []string{"1.5 GiB", "85%", "1d12h", "never", "100MB/s", "4096"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var size, size2 policies.Size
		if size.UnmarshalText([]byte(text)) == nil && size < 1<<53 {
			if err := size2.UnmarshalText([]byte(size.String())); err != nil || size != size2 || size < 0 {
				t.Errorf("%q is %d, which prints as %v and reads as %d, %v", text, size, size, size2, err)
			}
		}
		var d, d2 policies.Duration
		if d.UnmarshalText([]byte(text)) == nil && d < 1<<53 {
			if err := d2.UnmarshalText([]byte(d.String())); err != nil || d != d2 || d <= 0 {
				t.Errorf("%q is %d, which prints as %v and reads as %d, %v", text, d, d, d2, err)
			}
		}
	})
}

func TestAnySecretMayComeFromAFileOrAVariable(t *testing.T) {
	file := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(file, []byte("\ufeffin-a-file\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("SECRET", "in a variable")
	cfg := parse(t, fmt.Sprintf(`
origins:
  s3: {url: "s3://b", access_key: {env: SECRET}, secret_key: {file: %q}}
  web: {url: "http://h", bearer_token: {env: UNSET}, headers: {x: {env: SECRET}}}
server: {tokens: {read: literal}}`, file))
	s3, err := cfg.Origins["s3"].LoadSecrets()
	if err != nil || s3.AccessKey != "in a variable" || s3.SecretKey != "in-a-file" {
		t.Errorf("got %q and %q, %v", s3.AccessKey, string(s3.SecretKey), err)
	}
	if web, err := cfg.Origins["web"].LoadSecrets(); web.Headers["x"] != "in a variable" || !strings.Contains(fmt.Sprint(err), "bearer_token: the variable UNSET") {
		t.Errorf("got %q, %v", string(web.Headers["x"]), err)
	}
	shown, err := cfg.YAML()
	if token, _ := cfg.Server.Tokens.Read.Load(); err != nil || token != "literal" || strings.Contains(string(shown), "literal") || !strings.Contains(string(shown), file) {
		t.Errorf("the token is %q, and the file is shown as %s, %v", string(token), shown, err)
	}
	for value, says := range map[string]string{file: "{file: ", "$TOKEN": "{env: TOKEN}", `"********"`: "mask", "{env: A, file: b}": "not both", "{env: }": "names no"} {
		if _, err := policies.Parse([]byte("server:\n  tokens:\n    read: " + value)); !strings.Contains(fmt.Sprint(err), says) {
			t.Errorf("%s gives %v", value, err)
		}
	}
}
