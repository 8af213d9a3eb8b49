package api_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// TestEveryPlatformTypeChecks stands in for a build of each platform that make dist
// releases. It takes seconds, where one such build takes minutes.
func TestEveryPlatformTypeChecks(t *testing.T) {
	makefile, err := os.ReadFile(filepath.Join(kit.Root(), "Makefile"))
	kit.Check(t, err)
	platforms := regexp.MustCompile(`(?m)^PLATFORMS = (\S.*)$`).FindSubmatch(makefile)
	if platforms == nil {
		t.Fatal("the Makefile names no PLATFORMS")
	}
	src := sources{token.NewFileSet(), map[string]*ast.File{}}
	for platform := range strings.FieldsSeq(string(platforms[1])) {
		t.Run(platform, func(t *testing.T) {
			goos, goarch, _ := strings.Cut(platform, "-")
			checked := map[string]*types.Package{"unsafe": types.Unsafe}
			for _, p := range listPackages(t, goos, goarch) {
				if checked[p.ImportPath] != nil {
					continue
				}
				config := types.Config{
					Importer:         imports{checked, p.ImportMap},
					Sizes:            types.SizesFor("gc", goarch),
					IgnoreFuncBodies: p.DepOnly,
					Error:            func(err error) { t.Error(err) },
				}
				checked[p.ImportPath], _ = config.Check(p.ImportPath, src.positions, src.parse(t, p), nil)
			}
		})
	}
}

// A listedPackage is what go list says of one.
type listedPackage struct {
	ImportPath, Dir string
	GoFiles         []string
	ImportMap       map[string]string
	DepOnly         bool
}

// listPackages returns the module's packages and all that they need, each after its imports.
func listPackages(t *testing.T, goos, goarch string) (packages []listedPackage) {
	list := exec.Command("go", "list", "-race=false", "-deps", "-json=ImportPath,Dir,GoFiles,ImportMap,DepOnly", "./...")
	list.Dir, list.Stderr = kit.Root(), t.Output()
	list.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+goos, "GOARCH="+goarch)
	out, err := list.Output()
	kit.Check(t, err)
	for stream := json.NewDecoder(bytes.NewReader(out)); stream.More(); {
		var p listedPackage
		kit.Check(t, stream.Decode(&p))
		packages = append(packages, p)
	}
	return packages
}

// sources parses each file once, for all platforms.
type sources struct {
	positions *token.FileSet
	byPath    map[string]*ast.File
}

func (s sources) parse(t *testing.T, p listedPackage) (files []*ast.File) {
	for _, name := range p.GoFiles {
		path := filepath.Join(p.Dir, name)
		if s.byPath[path] == nil {
			file, err := parser.ParseFile(s.positions, path, nil, parser.SkipObjectResolution)
			kit.Check(t, err)
			s.byPath[path] = file
		}
		files = append(files, s.byPath[path])
	}
	return files
}

// imports is a [types.Importer] of packages that have been checked.
type imports struct {
	checked  map[string]*types.Package
	vendored map[string]string
}

func (i imports) Import(path string) (*types.Package, error) {
	return i.checked[cmp.Or(i.vendored[path], path)], nil
}
