// Package api_test checks what programs build on: the exported names, and the platforms.
package api_test

import (
	"flag"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

var addToAPI = flag.Bool("add-to-api", false, "add new promised names to api.txt")

var (
	// documented are the packages whose exported names are all promised.
	documented = []string{".", "./cluster/...", "./httpapi/...", "./policies/...", "./remote/...", "./stats/..."}
	// shownByExample are the engine's own packages. Of those, only what their example_test.go uses is promised.
	shownByExample = []string{"./admission", "./lifecycle", "./tiers", "./workingset"}
)

// TestAPIIsAsListed holds the promise that programs keep working. A line leaves the
// listing only by hand, along with an upgrade step in CHANGELOG.md.
func TestAPIIsAsListed(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(kit.Root(), "api.txt"))
	kit.Check(t, err)
	listed, now := slices.Collect(strings.Lines(string(text))), promisedAPI(t)
	if *addToAPI {
		listed = slices.Compact(slices.Sorted(slices.Values(append(listed, now...))))
		kit.Check(t, os.WriteFile(filepath.Join(kit.Root(), "api.txt"), []byte(strings.Join(listed, "")), 0o644))
	}
	for _, line := range listed {
		if !slices.Contains(now, line) {
			t.Errorf("removed or changed: %s", line)
		}
	}
	for _, line := range now {
		if !slices.Contains(listed, line) {
			t.Errorf("not listed; run make api: %s", line)
		}
	}
}

func goList(t *testing.T, format string, args ...string) []string {
	list := exec.Command("go", append([]string{"list", "-f", format}, args...)...)
	list.Dir = kit.Root()
	out, err := list.Output()
	kit.Check(t, err)
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

func promisedAPI(t *testing.T) (lines []string) {
	exports := map[string]string{}
	for _, line := range goList(t, "{{.ImportPath}} {{.Export}}", slices.Concat([]string{"-export", "-deps"}, documented, shownByExample)...) {
		path, export, _ := strings.Cut(line, " ")
		exports[path] = export
	}
	files := token.NewFileSet()
	packages := importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	add := func(patterns []string, promised func(types.Object) bool) {
		for _, path := range goList(t, "{{.ImportPath}}", patterns...) {
			pkg, err := packages.Import(path)
			kit.Check(t, err)
			lines = append(lines, describe(pkg, promised)...)
		}
	}
	add(documented, types.Object.Exported)

	used := types.Info{Uses: map[*ast.Ident]types.Object{}}
	for _, dir := range shownByExample {
		example, err := parser.ParseFile(files, filepath.Join(kit.Root(), dir, "example_test.go"), nil, 0)
		kit.Check(t, err)
		_, err = (&types.Config{Importer: packages}).Check("example", files, []*ast.File{example}, &used)
		kit.Check(t, err)
	}
	shown := slices.Collect(maps.Values(used.Uses))
	add(shownByExample, func(obj types.Object) bool { return slices.Contains(shown, obj) })
	return lines
}

// describe has a line for each name, field and method that is promised. An interface is one
// line, since a new method would break those who implement it.
func describe(pkg *types.Package, promised func(types.Object) bool) (lines []string) {
	add := func(obj types.Object, format string, args ...any) {
		if promised(obj) {
			lines = append(lines, pkg.Name()+"."+strings.TrimSpace(fmt.Sprintf(format, args...))+"\n")
		}
	}
	show := func(typ types.Type) string { return types.TypeString(typ, (*types.Package).Name) }
	for _, name := range pkg.Scope().Names() {
		obj := pkg.Scope().Lookup(name)
		if !obj.Exported() {
			continue
		}
		if _, isType := obj.(*types.TypeName); !isType {
			if c, ok := obj.(*types.Const); ok {
				name += " = " + c.Val().ExactString()
			}
			add(obj, "%s %s", name, show(obj.Type()))
			continue
		}
		if typ, ok := obj.Type().Underlying().(*types.Struct); ok {
			add(obj, "%s struct", name)
			for i := range typ.NumFields() {
				add(typ.Field(i), "%s.%s %s %s", name, typ.Field(i).Name(), show(typ.Field(i).Type()), typ.Tag(i))
			}
		} else {
			add(obj, "%s type %s", name, show(obj.Type().Underlying()))
		}
		for m := range types.NewMethodSet(types.NewPointer(obj.Type())).Methods() {
			add(m.Obj(), "%s.%s %s", name, m.Obj().Name(), show(m.Type()))
		}
	}
	return lines
}
