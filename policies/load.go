package policies

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/tiercache/tiercache/internal/input"
)

const maxFileSize = 1 << 20

// Load reads and validates a YAML file. An error names the file, and the line
// and cause of each fault.
func Load(path string) (Config, error) {
	f, err := os.Open(path)
	if err != nil {
		return Config{}, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return Config{}, err
	}
	cfg, ps := parse(data)
	return cfg, ps.err(path)
}

// Parse is [Load] for YAML in memory.
func Parse(data []byte) (Config, error) {
	cfg, ps := parse(data)
	return cfg, ps.err("")
}

func parse(data []byte) (Config, problems) {
	text, ps := toUTF8(data)
	if ps != nil {
		return Config{}, ps
	}
	root, ps := parseYAML(text)
	if ps != nil {
		return Config{}, ps
	}
	cfg := Default()
	d := decoder{lines: map[string]int{}}
	d.decode(root, reflect.ValueOf(&cfg).Elem(), "")
	if d.problems != nil {
		return Config{}, d.problems
	}
	ps = cfg.problems()
	if ps != nil {
		for i := range ps {
			ps[i].line = d.lineOf(ps[i].key)
		}
		return Config{}, ps
	}
	for name, o := range cfg.Origins {
		cfg.Origins[name] = o.WithDefaults()
	}
	return cfg, nil
}

// toUTF8 decodes what the file marks, and refuses what would need a guess.
func toUTF8(data []byte) (string, problems) {
	if len(data) > maxFileSize {
		return "", problems{{cause: "the file is over 1MiB, too large for a configuration"}}
	}
	data, err := io.ReadAll(input.NewTextReader(bytes.NewReader(data)))
	if err != nil {
		return "", problems{{cause: err.Error()}}
	}
	for i, line := range bytes.Split(data, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return "", problems{{line: i + 1, cause: "the text is not UTF-8: save it as UTF-8, or as UTF-16 with a byte-order mark"}}
		}
	}
	return string(data), nil
}

func parseYAML(text string) (*yaml.Node, problems) {
	dec := yaml.NewDecoder(strings.NewReader(text))
	root := &yaml.Node{Kind: yaml.MappingNode}
	for {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, problems{syntaxProblem(text, err)}
		case isNull(doc.Content[0]):
		case root.Line != 0:
			return nil, problems{{line: doc.Line, cause: "a second YAML document starts here: keep only one"}}
		default:
			root = doc.Content[0]
		}
	}
}

var (
	yamlError   = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)$`)
	tabIndent   = regexp.MustCompile(`^ *\t\s*[^\s#]`)
	needsQuotes = regexp.MustCompile(`^[^#"']*:\s+(@|\*[*./ ])`)
)

// syntaxProblem explains a parser error. The parser's own words for the two
// commonest slips name neither the cause nor, always, the right line.
func syntaxProblem(text string, err error) problem {
	for i, line := range strings.Split(text, "\n") {
		switch {
		case tabIndent.MatchString(line):
			return problem{line: i + 1, cause: "the line is indented with a tab: use spaces"}
		case strings.Contains(line, ":\u00a0") || strings.HasPrefix(line, "\u00a0"):
			return problem{line: i + 1, cause: "the line has a no-break space: use a plain one"}
		case needsQuotes.MatchString(line):
			return problem{line: i + 1, cause: "a value that starts with @ or * needs quotes"}
		}
	}
	m := yamlError.FindStringSubmatch(err.Error())
	if m == nil {
		return problem{cause: err.Error()}
	}
	line, _ := strconv.Atoi(m[1])
	if line == 0 && !strings.Contains(m[2], "anchor") {
		line = 1 // which the parser leaves unsaid
	}
	return problem{line: line, cause: fmt.Sprintf("not valid YAML: %s", m[2])}
}
