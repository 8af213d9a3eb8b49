package input

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// ErrHeader is what the function given to [EachLine] returns for a table's header. It is no failure.
var ErrHeader = errors.New("a header")

// maxTitles is how many lines of other text may stand above a header.
const maxTitles = 8

// EachLine calls do with each line of a text, trimmed. It skips comments, which start with #, and lines that are blank or a
// spreadsheet's empty row or hint at its separator. If do fails on the first few lines and then finds a header, those were
// titles. An error says which line it is about.
func EachLine(r io.Reader, do func(line string) error) error {
	lines := bufio.NewScanner(NewTextReader(r))
	lines.Buffer(nil, 1<<20)
	var failure error
	n, titles := 1, 0
	for ; lines.Scan(); n++ {
		line := strings.Trim(lines.Text(), " \u00a0\ufeff")
		if strings.Trim(line, ",; \t") == "" || (line[0] == '#' && !IsErrorCell(line)) || (len(line) == len("sep=,") && strings.HasPrefix(line, "sep=")) {
			continue
		}
		err := errNotText
		if !strings.Contains(line, "\x00") {
			err = do(line)
		}
		if errors.Is(err, ErrHeader) {
			failure, err = nil, nil
		} else if err != nil && failure == nil {
			failure = fmt.Errorf("line %d: %w", n, err)
		}
		titles++
		if err == nil {
			titles = maxTitles
		}
		if failure != nil && titles >= maxTitles {
			break
		}
	}
	if err := lines.Err(); errors.Is(err, io.ErrUnexpectedEOF) { // which may have left half a line
		return fmt.Errorf("line %d: the file is cut short: %w", n, err)
	} else if err != nil {
		return fmt.Errorf("line %d: %w", n, err)
	}
	return failure
}

var errNotText = errors.New("it is not text: unpack an archive, and save text as UTF-8")

// ColumnName returns a table's heading in the one spelling by which it is looked up.
func ColumnName(heading string) string {
	heading = strings.TrimSuffix(strings.TrimSpace(heading), "(bytes)")
	return strings.ToLower(strings.NewReplacer(`"`, "", " ", "", "_", "", "-", "").Replace(heading))
}

var errorCell = regexp.MustCompile(`^#(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)`)

// IsErrorCell reports whether text begins with what a spreadsheet shows for a formula that failed.
func IsErrorCell(text string) bool { return errorCell.MatchString(text) }
