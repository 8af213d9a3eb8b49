// Package api_test checks what programs build on: the exported names, and the platforms.
package api_test

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

var addToAPI = flag.Bool("add-to-api", false, "add new exported names to api.txt")

// TestAPIIsAsListed holds the promise that programs keep working. Nothing takes a line out of the listing.
func TestAPIIsAsListed(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(kit.Root(), "api.txt"))
	kit.Check(t, err)
	listed, now := slices.Collect(strings.Lines(string(text))), exportedAPI(t)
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

// exportedAPI has a line for each name, field and method. An interface is one
// line, since a new method would break those who implement it.
func exportedAPI(t *testing.T) (lines []string) {
	list := exec.Command("go", "list", "-export", "-f", "{{.ImportPath}} {{.Export}}", ".", "./admission", "./lifecycle", "./tiers", "./workingset", "./httpapi/...", "./policies/...", "./remote/...", "./stats/...")
	list.Dir = kit.Root()
	out, err := list.Output()
	kit.Check(t, err)
	for line := range strings.Lines(string(out)) {
		path, export, _ := strings.Cut(strings.TrimSpace(line), " ")
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(export) }).Import(path)
		kit.Check(t, err)
		add := func(format string, args ...any) {
			lines = append(lines, pkg.Name()+"."+fmt.Sprintf(format, args...)+"\n")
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
				add("%s %s", name, show(obj.Type()))
				continue
			}
			if s, ok := obj.Type().Underlying().(*types.Struct); ok {
				add("%s struct", name)
				for i := range s.NumFields() {
					if f := s.Field(i); f.Exported() {
						add("%s", strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, f.Name(), show(f.Type()), s.Tag(i))))
					}
				}
			} else {
				add("%s type %s", name, show(obj.Type().Underlying()))
			}
			for m := range types.NewMethodSet(types.NewPointer(obj.Type())).Methods() {
				if m.Obj().Exported() {
					add("%s.%s %s", name, m.Obj().Name(), show(m.Type()))
				}
			}
		}
	}
	return lines
}
