// Package replay plays a site's log of opens against a cache, and checks every
// byte that comes back.
package replay

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/tiercache/tiercache/internal/input"
	"github.com/tiercache/tiercache/internal/tool/unpack"
	"github.com/tiercache/tiercache/remote"
)

// An Open is one line of a log.
type Open struct {
	// At is the time since the log's first open.
	At   time.Duration
	Name string // with no leading slash
	Size int64
}

// day is a date that is followed by a time of day.
const day = `(?:(?:` + date + `)\s+)?`

var (
	// plainLine is a time, a name and a size, apart by spaces. Each may have spaces of its own.
	plainLine = regexp.MustCompile(`^(` + day + `[^\s,;]+(?: [AP]M)?)\s+("[^"]*"|'[^']*'|[^"'].*?)\s+([^\s;]+(?:\s[A-Za-z]{1,3})?)$`)
	// endsInNumber finds a name that may be followed by a column more than three.
	endsInNumber = regexp.MustCompile(`\s[\d.]+(?i:\s?[kmgt]?i?b)?$`)
	slashes      = regexp.MustCompile(`//+`)
	// firstSeparator finds what follows the time.
	firstSeparator = regexp.MustCompile(`^"?` + day + `[^\s,;"]*(?: [AP]M)?"? *([,;\t]?)`)
)

// ReadLog parses a log, which may be packed, and returns its opens in order of time. A line is a time, a name and a
// size, apart by spaces, commas, semicolons or tabs. A header may put the columns in another
// order, among others. The access logs of the daemon, of web servers and of S3 are read too.
// skipped counts the requests in it that read no file.
func ReadLog(r io.Reader) (_ []Open, skipped int, _ error) {
	r, err := unpack.NewReader(r)
	if err != nil {
		return nil, 0, err
	}
	p := logParser{table: headless, ranged: map[[3]string]rangedOpen{}}
	if err := input.EachLine(r, p.parse); err != nil {
		return nil, 0, err
	} else if p.opens == nil {
		return nil, 0, errors.New("the log has no opens")
	}
	offsets, err := p.times.offsets()
	if err != nil {
		return nil, 0, err
	}
	if slices.Min(p.sites) != slices.Max(p.sites) {
		for i, site := range p.sites {
			p.opens[i].Name = path.Join("@"+url.PathEscape(site), p.opens[i].Name)
		}
	}
	p.completeSizes()
	for i, at := range offsets {
		p.opens[i].At = at
	}
	slices.SortStableFunc(p.opens, func(a, b Open) int { return cmp.Compare(a.At, b.At) })
	return p.opens, p.skipped, nil
}

type logParser struct {
	opens []Open
	times times // one for each of opens
	// sites has the bucket or virtual host of each of opens. If there are several, it becomes part of the name.
	sites   []string
	skipped int

	table

	// ranged has the latest open in which each client of an access log read ranges of each file.
	ranged map[[3]string]rangedOpen
	// unsized has the opens whose Size is only what was read.
	unsized []int
}

func (p *logParser) parse(line string) error {
	if line[0] == '{' {
		return p.parseAccess(line)
	} else if isServers, err := p.parseServers(line); isServers {
		return err
	}
	if t, isHeader, err := readHeader(line); isHeader { // logs that were joined have several
		if err != nil {
			return err
		}
		p.table = t
		return input.ErrHeader
	}
	fields, separator, err := p.split(line)
	if err != nil {
		return err
	}
	if len(fields) <= slices.Max(p.columns[:methodColumn]) || len(fields) > p.width {
		return fmt.Errorf("%.80q is not a time, a name and a size, such as 10:03:45 /dteam/file1 450MB; other columns need a header", line)
	}
	field := func(column int) string {
		if at := p.columns[column]; at >= 0 && at < len(fields) {
			return strings.TrimSpace(fields[at])
		}
		return ""
	}
	if noRead.MatchString(field(methodColumn)) || noBytes.MatchString(field(statusColumn)) {
		p.skipped++
		return nil
	}
	when := field(timeColumn)
	if !dated.MatchString(when) && strings.Contains(when, ":") {
		day, err := p.dateIn(fields)
		if err != nil {
			return err
		}
		when = day + " " + when
	}
	name := cleanName(field(nameColumn))
	if name == "" {
		return fmt.Errorf("%.80q has no path: take out rows of totals or units", line)
	} else if err := remote.CheckKey(name); err != nil {
		return fmt.Errorf("%.80q: %w", field(nameColumn), err)
	}
	size, err := parseSize(field(sizeColumn), cmp.Or(field(unitColumn), p.unit), separator == ';')
	if err != nil {
		return err
	} else if err := p.times.parse(when); err != nil {
		return err
	}
	p.opens, p.sites = append(p.opens, Open{Name: name, Size: size}), append(p.sites, field(siteColumn))
	return nil
}

func cleanName(name string) string { return strings.TrimLeft(slashes.ReplaceAllString(name, "/"), "/") }

func (p *logParser) split(line string) (_ []string, separator rune, _ error) {
	separator = p.separator
	if found := firstSeparator.FindStringSubmatch(line)[1]; separator == 0 && found != "" {
		separator = rune(found[0])
	}
	if separator != 0 {
		fields, err := splitRow(line, separator)
		for len(fields) > 3 && strings.TrimSpace(fields[len(fields)-1]) == "" {
			fields = fields[:len(fields)-1]
		}
		return fields, separator, err
	}
	m := plainLine.FindStringSubmatch(strings.TrimSpace(line))
	if m == nil {
		return nil, 0, nil
	}
	if quote := m[2][0]; quote == '"' || quote == '\'' {
		m[2] = m[2][1 : len(m[2])-1]
	} else if hasUnit := unicode.IsLetter(rune(m[3][len(m[3])-1])); !hasUnit && endsInNumber.MatchString(m[2]) {
		return nil, 0, fmt.Errorf("%.80q ends in two numbers, and either could be the size: begin with a header, such as \"time path size status\", or put the name in quotes", line)
	}
	return m[1:], 0, nil
}

func splitRow(line string, separator rune) ([]string, error) {
	r := csv.NewReader(strings.NewReader(line))
	r.Comma, r.TrimLeadingSpace = separator, separator != '\t'
	fields, err := r.Read()
	if bad, ok := errors.AsType[*csv.ParseError](err); ok {
		return nil, bad.Err
	}
	return fields, err
}
