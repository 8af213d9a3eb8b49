// Package replay plays a site's log of opens against a cache, and checks every
// byte that comes back.
package replay

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/policies"
	"github.com/tiercache/tiercache/remote"
)

// An Open is one line of a log.
type Open struct {
	// At is the time since the log's first open.
	At   time.Duration
	Name string // with no leading slash
	Size int64
}

// The names that a header may give each column.
var columnNames = [3][]string{
	{"time", "timestamp", "date", "datetime", "start"},
	{"name", "file", "filename", "path", "key", "lfn"},
	{"size", "bytes", "length", "filesize"},
}

var (
	// plainLine is a time, a name and a size, apart by spaces. Each may have spaces of its own.
	plainLine = regexp.MustCompile(`^((?:\d{4}-\d\d-\d\d\s+)?[^\s,;]+)\s+("[^"]*"|'[^']*'|[^"'].*?)\s+([^\s,;]+(?:\s[A-Za-z]{1,3})?)$`)
	slashes   = regexp.MustCompile(`//+`)
	// firstSeparator finds what follows the time.
	firstSeparator = regexp.MustCompile(`^"?(?:\d{4}-\d\d-\d\d )?[^\s,;"]*"? *([,;\t]?)`)
)

// ReadLog parses a log, and returns its opens in order of time. A line is a
// time, a name and a size, apart by spaces, commas, semicolons or tabs. A header
// may put the columns in another order, among others. The daemon's access log is read too.
func ReadLog(r io.Reader) ([]Open, error) {
	p := logParser{columns: [3]int{0, 1, 2}, ranged: map[[2]string]time.Time{}}
	lines := bufio.NewScanner(input.NewTextReader(r))
	lines.Buffer(nil, 1<<20)
	n := 1
	for ; lines.Scan(); n++ {
		line := strings.TrimSpace(lines.Text())
		if strings.Trim(line, ",; \t") == "" || line[0] == '#' {
			continue
		}
		if err := p.parse(line); err != nil {
			return nil, fmt.Errorf("line %d: %w", n, err)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, fmt.Errorf("line %d: %w", n, err)
	}
	if p.opens == nil {
		return nil, errors.New("the log has no opens")
	}
	slices.SortStableFunc(p.opens, func(a, b Open) int { return cmp.Compare(a.At, b.At) })
	for i := len(p.opens) - 1; i >= 0; i-- {
		p.opens[i].At -= p.opens[0].At
	}
	return p.opens, nil
}

type logParser struct {
	opens     []Open
	columns   [3]int
	separator rune // of the header; 0 without one
	width     int  // how many columns the header has

	first, last time.Time
	// ranged has when each client of an access log last read a range of each file.
	ranged map[[2]string]time.Time
}

func (p *logParser) parse(line string) error {
	if line[0] == '{' {
		return p.parseAccess(line)
	}
	if separator, ok := strings.CutPrefix(line, "sep="); ok && len(separator) == 1 && p.opens == nil {
		return nil // a spreadsheet's hint
	}
	if p.opens == nil && p.width == 0 && p.header(line) {
		return nil
	}
	fields, err := p.split(line)
	if err != nil {
		return err
	}
	if want := cmp.Or(p.width, 3); len(fields) <= slices.Max(p.columns[:]) || len(fields) > want {
		return fmt.Errorf("%.80q is not a time, a name and a size, such as 10:03:45 /dteam/file1 450MB", line)
	}
	field := func(i int) string { return strings.TrimSpace(fields[p.columns[i]]) }
	at, err := p.time(field(0))
	if err != nil {
		return err
	}
	name := strings.TrimLeft(slashes.ReplaceAllString(field(1), "/"), "/")
	if err := remote.CheckKey(name); err != nil {
		return fmt.Errorf("%.80q: %w", field(1), err)
	}
	size, err := parseSize(field(2))
	p.opens = append(p.opens, Open{at, name, size})
	return err
}

// header reports whether line is one, and takes the columns from it.
func (p *logParser) header(line string) bool {
	for _, separator := range ",;\t " {
		names := strings.Split(strings.ToLower(line), string(separator))
		var columns [3]int
		for i, known := range columnNames {
			columns[i] = slices.IndexFunc(names, func(name string) bool {
				return slices.Contains(known, strings.NewReplacer(`"`, "", " ", "", "_", "").Replace(name))
			})
		}
		if slices.Min(columns[:]) >= 0 && (separator != ' ' || columns == p.columns) {
			p.columns, p.width = columns, len(names)
			if separator != ' ' {
				p.separator = separator
			}
			return true
		}
	}
	return false
}

func (p *logParser) split(line string) ([]string, error) {
	separator := p.separator
	if found := firstSeparator.FindStringSubmatch(line)[1]; separator == 0 && found != "" {
		separator = rune(found[0])
	}
	if separator == 0 {
		m := plainLine.FindStringSubmatch(line)
		if m == nil {
			return nil, nil
		}
		if quote := m[2][0]; quote == '"' || quote == '\'' {
			m[2] = m[2][1 : len(m[2])-1]
		}
		return m[1:], nil
	}
	r := csv.NewReader(strings.NewReader(line))
	r.Comma, r.TrimLeadingSpace = separator, separator != '\t'
	fields, err := r.Read()
	if bad, ok := errors.AsType[*csv.ParseError](err); ok {
		return nil, bad.Err
	}
	for len(fields) > 3 && strings.TrimSpace(fields[len(fields)-1]) == "" {
		fields = fields[:len(fields)-1]
	}
	return fields, err
}

// time returns how long after the first line's time s is.
func (p *logParser) time(s string) (time.Duration, error) {
	t, err := parseTime(strings.Join(strings.Fields(s), " "))
	switch {
	case err != nil:
		return 0, err
	case p.opens == nil:
		p.first, p.last = t, t
	case (t.Year() == 0) != (p.first.Year() == 0):
		return 0, fmt.Errorf("%q: either every time has a date, or none", s)
	case t.Year() == 0: // it belongs to the day that brings it nearest to the line before
		t = t.Add(p.last.Sub(t).Round(24 * time.Hour))
		if p.last.Sub(t) > time.Hour {
			t = t.Add(24 * time.Hour)
		}
	}
	p.last = t
	return t.Sub(p.first), nil
}

func parseTime(s string) (time.Time, error) {
	for _, layout := range []string{"15:04:05", "15:04", time.RFC3339, "2006-01-02T15:04:05", "2006-01-02 15:04:05Z07:00", time.DateTime} {
		if t, err := time.Parse(layout, s); err == nil {
			if t.Year() == 0 {
				t = t.AddDate(0, 1, 0) // so that the day before is in year 0 too
			}
			return t, nil
		}
	}
	if seconds, err := strconv.ParseFloat(s, 64); err == nil && seconds > 1e8 && seconds < 1e10 {
		return time.UnixMicro(int64(seconds * 1e6)), nil
	}
	return time.Time{}, fmt.Errorf("%.40q is not a time, such as 10:03:45, 2026-03-01T10:03:45Z or Unix seconds", s)
}

// parseSize is that of a configuration, but takes any plain number as bytes.
func parseSize(s string) (int64, error) {
	if n, err := strconv.ParseUint(s, 10, 59); err == nil {
		return int64(n), nil
	}
	var size policies.Size
	err := size.UnmarshalText([]byte(s))
	if err == nil && size >= 1<<59 {
		err = fmt.Errorf("%q is too large", s)
	}
	return int64(size), err
}
