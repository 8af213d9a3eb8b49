package policies

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
)

// maxNodes bounds the work on a file whose aliases multiply its size.
const maxNodes = 200_000

// A decoder fills a Config from a YAML tree. The YAML library's own decoding
// cannot name the line of a bad value, suggest a key or take a quoted number.
type decoder struct {
	problems problems
	lines    map[string]int // where each dotted key stands
	nodes    int
}

func (d *decoder) fail(n *yaml.Node, key, format string, args ...any) {
	d.problems = append(d.problems, problem{key, n.Line, fmt.Sprintf(format, args...)})
}

// lineOf returns the line of key or, where it was left to its default, that of
// the nearest key around it.
func (d *decoder) lineOf(key string) int {
	for d.lines[key] == 0 && key != "" {
		key = key[:max(strings.LastIndexAny(key, ".["), 0)]
	}
	return d.lines[key]
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

// visit resolves an alias and counts the node. It returns nil past the limit.
func (d *decoder) visit(n *yaml.Node) *yaml.Node {
	d.nodes++
	if d.nodes > maxNodes {
		d.problems = problems{{line: n.Line, cause: "aliases expand to too many values"}}
		return nil
	}
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func (d *decoder) decode(n *yaml.Node, v reflect.Value, key string) {
	n = d.visit(n)
	if n == nil || isNull(n) {
		return
	}
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	_, isText := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr())
	switch {
	case v.Type() == reflect.TypeFor[Secret]():
		v.SetString(string(d.secret(n, key).secret()))
	case v.Type() == reflect.TypeFor[TokenSource]():
		v.Set(reflect.ValueOf(d.secret(n, key)))
	case v.Type() == reflect.TypeFor[Quota]():
		v.Set(reflect.ValueOf(d.quota(n, v.Interface().(Quota), key)))
	case !isText && (v.Kind() == reflect.Struct || v.Kind() == reflect.Map):
		d.mapping(n, v, key)
	case v.Kind() == reflect.Slice:
		d.list(n, v, key)
	case n.Kind != yaml.ScalarNode:
		d.fail(n, key, "expected a single value")
	default:
		if err := setScalar(v, n.Value); err != nil {
			d.fail(n, key, "%v", err)
		}
	}
}

// secret reads a literal, a {file: PATH} or an {env: NAME}.
func (d *decoder) secret(n *yaml.Node, key string) (source TokenSource) {
	if n.Kind == yaml.ScalarNode {
		source = Secret(n.Value).source()
	} else {
		d.mapping(n, reflect.ValueOf(&source).Elem(), key)
	}
	if err := source.check(); err != nil {
		d.fail(n, key, "%v", err)
	} else if len(n.Content) > 0 && source == (TokenSource{}) && d.problems == nil {
		d.fail(n, key, "names no file or variable")
	}
	return source
}

// quota reads one whose share may be a size or a percentage. q has what merges have given so far.
func (d *decoder) quota(n *yaml.Node, q Quota, key string) Quota {
	w := writtenQuota{Match: q.Match, Share: q.share()}
	d.mapping(n, reflect.ValueOf(&w).Elem(), key)
	if w.Limit != nil && *w.Limit == (Amount{}) && d.problems == nil {
		d.fail(n, key+".limit", "0 is unclear: leave it out for no limit, or give the files a rule with cache: false")
	}
	return Quota{w.Match, w.Share.Percent, w.Share.Bytes, *cmp.Or(w.Limit, &q.Limit)}
}

func (d *decoder) list(n *yaml.Node, v reflect.Value, key string) {
	items := n.Content
	if n.Kind != yaml.SequenceNode {
		items = []*yaml.Node{n} // a single item needs no brackets
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		itemKey := fmt.Sprintf("%s[%d]", key, i)
		d.lines[itemKey] = item.Line
		d.decode(item, v.Index(i), itemKey)
	}
}

func (d *decoder) mapping(n *yaml.Node, v reflect.Value, key string) {
	if n.Kind != yaml.MappingNode {
		hint := ""
		if v.Kind() == reflect.Struct {
			first, _, _ := strings.Cut(v.Type().Field(0).Tag.Get("yaml"), ",")
			hint = ", such as {" + first + ": ...}"
		}
		d.fail(n, key, `expected "key: value" pairs%s`, hint)
		return
	}
	d.merge(n, v, key)
	seen := map[string]int{}
	for i := 0; i < len(n.Content) && d.visit(n) != nil; i += 2 {
		name, value := n.Content[i], n.Content[i+1]
		child := strings.TrimPrefix(key+"."+name.Value, ".")
		if first, ok := seen[name.Value]; ok {
			d.fail(name, child, "repeated key, first on line %d", first)
			continue
		}
		seen[name.Value], d.lines[child] = name.Line, name.Line
		switch {
		case name.Tag == "!!merge":
		case v.Kind() == reflect.Map:
			if v.IsNil() {
				v.Set(reflect.MakeMap(v.Type()))
			}
			elem := reflect.New(v.Type().Elem()).Elem()
			d.decode(value, elem, child)
			v.SetMapIndex(reflect.ValueOf(name.Value), elem)
		default:
			d.field(name, value, v, child)
		}
	}
}

// merge applies n's "<<" keys. It goes first, so that n's own keys win.
func (d *decoder) merge(n *yaml.Node, v reflect.Value, key string) {
	for i := 0; i < len(n.Content) && d.visit(n) != nil; i += 2 {
		if n.Content[i].Tag != "!!merge" {
			continue
		}
		sources := n.Content[i+1 : i+2]
		if sources[0].Kind == yaml.SequenceNode {
			sources = sources[0].Content
		}
		for j := len(sources) - 1; j >= 0; j-- {
			d.decode(sources[j], v, key)
		}
	}
}

// twoMeanings matches a 0 that may mean off, and an M that may mean months.
var twoMeanings = regexp.MustCompile(`^\s*(0|[\d.]+\s*M)\s*$`)

func (d *decoder) field(name, value *yaml.Node, v reflect.Value, key string) {
	var known []string
	for f, fv := range v.Fields() {
		tag, _, _ := strings.Cut(f.Tag.Get("yaml"), ",")
		if tag == "-" {
			continue
		} else if tag != name.Value {
			known = append(known, tag)
			continue
		}
		if f.Tag.Get("kind") == "deletes" && twoMeanings.MatchString(value.Value) {
			d.fail(value, key, "%q could be misread, and this key deletes data: write never, or a duration such as 0s, 6m or 180d", value.Value)
		}
		if f.Tag.Get("kind") == "narrows" && isNull(value) {
			d.fail(name, key, "is empty: name some, or leave it out for all")
		}
		if f.Tag.Get("kind") == "secret" {
			fv = fv.Addr().Convert(reflect.TypeFor[*Secret]()).Elem()
		}
		d.decode(value, fv, key)
		normalize(fv, f.Tag.Get("kind"))
		if rule, ok := reflect.TypeAssert[*Rule](v.Addr()); ok && !isNull(value) {
			rule.noteKey(tag)
		}
		return
	}
	d.fail(name, key, "unknown key: %s", suggest(name.Value, known))
}

// normalize takes a choice in any letter case, and a path that starts with ~ as a shell would.
func normalize(v reflect.Value, kind string) {
	switch {
	case kind == "choice":
		v.SetString(strings.ToLower(strings.TrimSpace(v.String())))
	case kind == "path" && v.Kind() == reflect.Slice:
		for i := range v.Len() {
			normalize(v.Index(i), kind)
		}
	case kind == "path" && strings.HasPrefix(v.String()+"/", "~/"):
		if home, err := os.UserHomeDir(); err == nil {
			v.SetString(home + v.String()[1:])
		}
	}
}

func suggest(name string, known []string) string {
	name = strings.ToLower(name[:min(len(name), 64)])
	best, least := "", max(2, len(name)/3)+1
	for _, k := range known {
		if dist := levenshtein.ComputeDistance(name, k); dist < least {
			best, least = k, dist
		}
	}
	if best == "" {
		return "the keys here are " + strings.Join(known, ", ")
	}
	return fmt.Sprintf("did you mean %q?", best)
}

func setScalar(v reflect.Value, s string) error {
	if u, ok := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr()); ok {
		return u.UnmarshalText([]byte(s))
	}
	switch v.Kind() {
	case reflect.String:
		v.SetString(s)
	case reflect.Int:
		n, err := strconv.ParseInt(strings.TrimSpace(s), 10, 32)
		if err != nil {
			return fmt.Errorf("%q is not a whole number", s)
		}
		v.SetInt(n)
	case reflect.Bool:
		switch strings.ToLower(strings.TrimSpace(s)) {
		case "true", "yes", "on":
			v.SetBool(true)
		case "false", "no", "off":
			v.SetBool(false)
		default:
			return fmt.Errorf("%q is neither true nor false", s)
		}
	default:
		return errors.New("unsupported type " + v.Type().String())
	}
	return nil
}
