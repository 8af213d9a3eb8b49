package replay

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/accesslog"
	"github.com/tiercache/tiercache/remote"
)

// sameOpenFor is how soon a client's range of a file must follow its last to be part of the same open.
const sameOpenFor = time.Minute

// parseAccess takes a line of server.access_log. Only a request that opened a file to read it counts.
func (p *logParser) parseAccess(text string) error {
	var l accesslog.Line
	if err := json.Unmarshal([]byte(text), &l); err != nil || l.Time.IsZero() || l.Front == "" {
		return fmt.Errorf("%.80q is not a line of server.access_log", text)
	}
	opened := l.Op == "open" && l.Status == 0
	got := (l.Op == http.MethodGet || l.Op == "GetObject") && l.Status/100 == 2
	if (!opened && !got) || l.Size == nil || *l.Size < 0 {
		p.skipped++
		return nil
	}
	host, _, _ := net.SplitHostPort(l.Client)
	return p.addRequest(request{at: l.Time, client: host + " " + l.User, name: l.Path, size: *l.Size, partial: l.Status == http.StatusPartialContent})
}

var (
	// webLine is the common log format, which nginx and Apache write by default, with a virtual host before it and whatever follows.
	webLine = regexp.MustCompile(`^(?:([^\s:]+)\S* )?(\S+) \S+ \S+ \[([^]]+)] "((?:[^"\\]|\\.)*)" (\d{3}) (\d+|-)`)
	// s3Line is that of S3's server access log, as far as the object's size.
	s3Line = regexp.MustCompile(`^\S+ (\S+) \[([^]]+)] (\S+) \S+ \S+ ([A-Z0-9_]+\.\S+) (\S+) (?:"[^"]*"|-) (\S+) \S+ \S+ (\S+)`)
)

// parseServers takes a line of a web server's log or of S3's, and reports whether it is one. Only a GET that sent a file's bytes counts.
func (p *logParser) parseServers(line string) (bool, error) {
	var r request
	var when, status, size string
	if !strings.Contains(line, "] ") {
		return false, nil
	} else if m := webLine.FindStringSubmatch(line); m != nil {
		target, isGet := strings.CutPrefix(m[4], "GET ")
		target, _, _ = strings.Cut(target, " HTTP/")
		if u, err := url.ParseRequestURI(target); isGet && err == nil {
			r.site, r.client, r.name, when, status, size, r.unsized = m[1], m[2], u.Path, m[3], m[5], m[6], m[5] == "206"
		}
	} else if m := s3Line.FindStringSubmatch(line); m == nil {
		return false, nil
	} else if key, err := url.PathUnescape(m[5]); m[4] == "REST.GET.OBJECT" && err == nil {
		r.client, r.name, when, status, size = m[3], m[1]+"/"+key, m[2], m[6], m[7]
	}
	if status != "200" && status != "206" {
		p.skipped++
		return true, nil
	}
	var err error
	if r.at, err = time.Parse("02/Jan/2006:15:04:05 -0700", when); err != nil {
		return true, errNoTime(when)
	}
	r.partial = status == "206"
	if r.size, err = parseSize(strings.Replace(size, "-", "0", 1), "", false); err != nil {
		return true, err
	}
	return true, p.addRequest(r)
}

// A request is one for all of a file, or for part of it.
type request struct {
	at                 time.Time
	site, client, name string
	// size is the file's, or if unsized is set, that of the part.
	size             int64
	partial, unsized bool
}

type rangedOpen struct {
	index int // in the log's opens
	last  time.Time
}

// addRequest skips names that no file can have, such as a directory's.
func (p *logParser) addRequest(r request) error {
	name := cleanName(r.name)
	if remote.CheckKey(name) != nil {
		p.skipped++
		return nil
	}
	if r.partial {
		reader := [3]string{r.site, r.client, name}
		open, seen := p.ranged[reader]
		if seen && r.at.Sub(open.last) < sameOpenFor {
			p.ranged[reader] = rangedOpen{open.index, r.at}
			if r.unsized {
				p.opens[open.index].Size = min(p.opens[open.index].Size+r.size, 1<<58)
			}
			return nil
		}
		p.ranged[reader] = rangedOpen{len(p.opens), r.at}
	}
	if r.unsized {
		p.unsized = append(p.unsized, len(p.opens))
	}
	p.opens, p.sites = append(p.opens, Open{Name: name, Size: r.size}), append(p.sites, r.site)
	return p.times.add(r.at)
}

// completeSizes gives each open that has no size that of its file, or failing that the most that was read of it in one open.
func (p *logParser) completeSizes() {
	whole, most := map[string]int64{}, map[string]int64{}
	for i, o := range p.opens {
		if _, unsized := slices.BinarySearch(p.unsized, i); unsized {
			most[o.Name] = max(most[o.Name], o.Size)
		} else {
			whole[o.Name] = max(whole[o.Name], o.Size)
		}
	}
	for _, i := range p.unsized {
		o := &p.opens[i]
		o.Size = cmp.Or(whole[o.Name], most[o.Name])
	}
}
