package replay

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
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
	if (!opened && !got) || l.Size == nil || *l.Size < 0 || remote.CheckKey(l.Path) != nil {
		return nil
	}
	if l.Status == http.StatusPartialContent {
		host, _, _ := net.SplitHostPort(l.Client)
		reader := [2]string{host + " " + l.User, l.Path}
		last, seen := p.ranged[reader]
		p.ranged[reader] = l.Time
		if seen && l.Time.Sub(last) < sameOpenFor {
			return nil
		}
	}
	if p.opens == nil {
		p.first = l.Time
	}
	p.opens = append(p.opens, Open{l.Time.Sub(p.first), l.Path, *l.Size})
	return nil
}
