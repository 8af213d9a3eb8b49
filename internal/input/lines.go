package input

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// EachLine calls do with each line of a text, trimmed. It skips comments, which start with #, and lines that
// are blank or a spreadsheet's empty row or hint at its separator. An error says which line it is about.
func EachLine(r io.Reader, do func(line string) error) (err error) {
	lines := bufio.NewScanner(NewTextReader(r))
	lines.Buffer(nil, 1<<20)
	n := 1
	for ; lines.Scan(); n++ {
		line := strings.Trim(lines.Text(), " \u00a0\ufeff")
		if strings.Trim(line, ",; \t") == "" || (line[0] == '#' && !IsErrorCell(line)) || (len(line) == len("sep=,") && strings.HasPrefix(line, "sep=")) {
			continue
		}
		if strings.Contains(line, "\x00") {
			err = errors.New("it is not text: unpack an archive, and save text as UTF-8")
		} else {
			err = do(line)
		}
		if err != nil {
			break
		}
	}
	err = cmp.Or(lines.Err(), err) // a read that failed leaves half a line
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("line %d: the file is cut short: %w", n, err)
	} else if err != nil {
		return fmt.Errorf("line %d: %w", n, err)
	}
	return nil
}

// ColumnName returns a table's heading in the one spelling by which it is looked up.
func ColumnName(heading string) string {
	heading = strings.TrimSuffix(strings.TrimSpace(heading), "(bytes)")
	return strings.ToLower(strings.NewReplacer(`"`, "", " ", "", "_", "", "-", "").Replace(heading))
}

var errorCell = regexp.MustCompile(`^#(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)`)

// IsErrorCell reports whether text begins with what a spreadsheet shows for a formula that failed.
func IsErrorCell(text string) bool { return errorCell.MatchString(text) }
