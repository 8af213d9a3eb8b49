package api_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// hidesStatement reports whether init, in the header of an if or a switch, does more than get a value to test.
func hidesStatement(init ast.Stmt) bool {
	assignment, ok := init.(*ast.AssignStmt)
	if !ok || assignment.Tok == token.DEFINE {
		return init != nil && !ok
	}
	_, isCall := assignment.Rhs[0].(*ast.CallExpr)
	last, _ := assignment.Lhs[len(assignment.Lhs)-1].(*ast.Ident)
	return !isCall || len(assignment.Rhs) > 1 || last == nil || (last.Name != "err" && last.Name != "ok")
}

func TestNoStatementHidesInAHeader(t *testing.T) {
	files := token.NewFileSet()
	kit.Check(t, filepath.WalkDir(kit.Root(), func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && (d.Name() == "bin" || d.Name() == ".git") {
			return fs.SkipDir
		} else if err != nil || !strings.HasSuffix(path, ".go") {
			return err
		}
		file, err := parser.ParseFile(files, path, nil, parser.ParseComments)
		if err != nil || ast.IsGenerated(file) {
			return err
		}
		for node := range ast.Preorder(file) {
			var init ast.Stmt
			switch node := node.(type) {
			case *ast.IfStmt:
				init = node.Init
			case *ast.SwitchStmt:
				init = node.Init
			}
			if hidesStatement(init) {
				t.Errorf("%v: put this on a line of its own", files.Position(init.Pos()))
			}
		}
		return nil
	}))
}
