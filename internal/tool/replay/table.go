package replay

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tiercache/tiercache/internal/input"
)

// The columns of a log. Those from methodColumn on are optional.
const (
	timeColumn = iota
	nameColumn
	sizeColumn
	methodColumn
	statusColumn
	unitColumn
	siteColumn
	dateColumn
)

// columnNames has the names that a header may give each column, the likeliest first.
var columnNames = [...][]string{
	timeColumn:   {"time", "timestamp", "datetime", "start", "date"},
	nameColumn:   {"path", "key", "lfn", "filename", "file", "name", "url", "uri"},
	sizeColumn:   {"filesize", "size", "bytes", "length"},
	methodColumn: {"method", "op", "operation"},
	statusColumn: {"status", "statuscode", "httpstatus"},
	unitColumn:   {"sizeunit", "sizeunits", "unit", "units", "uom"},
	siteColumn:   {"bucket", "vhost"},
	dateColumn:   {"date", "day"},
}

var (
	// noRead and noBytes match the methods and statuses of requests that read no file.
	noRead  = regexp.MustCompile(`(?i)^(rest\.)?(put|post|delete|head|options|patch|write|list|copy|stat)`)
	noBytes = regexp.MustCompile(`^[345]\d\d$`)
	// sizeWithUnit matches a heading such as "Size (KB)", as [input.ColumnName] spells it.
	sizeWithUnit = regexp.MustCompile(`^((?:file)?size)(?:in)?[(\[]?([kmgt]i?b)[)\]]?$`)
	onlyDate     = regexp.MustCompile(`^(` + date + `)$`)
)

// A table says where a log's lines have what.
type table struct {
	columns   [len(columnNames)]int // -1 for one that is missing
	width     int
	separator rune   // 0 if lines are plain
	unit      string // of sizes, if the heading gives it
}

var headless = table{columns: [...]int{0, 1, 2, -1, -1, -1, -1, -1}, width: 3}

// readHeader takes line for a header if it names at least two of the three columns that every log has.
func readHeader(line string) (_ table, isHeader bool, _ error) {
	if unicode.IsDigit(rune(line[0])) {
		return table{}, false, nil
	}
	for _, separator := range ",;\t " {
		headings, _ := splitRow(line, separator)
		t, names := table{width: len(headings), separator: separator}, make([]string, len(headings))
		units := map[int]string{}
		for i, heading := range headings {
			names[i] = input.ColumnName(heading)
			if m := sizeWithUnit.FindStringSubmatch(names[i]); m != nil {
				names[i], units[i] = m[1], m[2]
			}
		}
		var missing []string
		for column, known := range columnNames {
			t.columns[column] = -1
			if i := slices.IndexFunc(known, func(name string) bool { return slices.Contains(names, name) }); i >= 0 {
				t.columns[column] = slices.Index(names, known[i])
			} else if column < methodColumn {
				missing = append(missing, [...]string{"time", "path", "size"}[column])
			}
		}
		if len(missing) == 1 {
			return t, true, fmt.Errorf("the header has no column %q", missing[0])
		} else if missing != nil {
			continue
		}
		t.unit = units[t.columns[sizeColumn]]
		if separator == ' ' && t.width == 3 && slices.IsSorted(t.columns[:methodColumn]) {
			t.separator = 0
		}
		return t, true, nil
	}
	return table{}, false, nil
}

// dateIn returns the date of a row whose time has none, or "". Its heading may be in any language.
func (t table) dateIn(fields []string) (found string, _ error) {
	if at := t.columns[dateColumn]; at >= 0 && at < len(fields) && at != t.columns[timeColumn] {
		return fields[at], nil
	}
	for i, field := range fields {
		if i == t.columns[nameColumn] || !onlyDate.MatchString(strings.TrimSpace(field)) {
			continue
		} else if found != "" {
			return "", errors.New(`it has two dates: call the column of the one that is meant "date"`)
		}
		found = field
	}
	return found, nil
}
