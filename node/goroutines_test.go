package node_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// startsGoroutines reports whether a file has a go statement, or calls a group's Go or an AfterFunc.
func startsGoroutines(t *testing.T, path string) bool {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.GoStmt:
			return true
		case *ast.SelectorExpr:
			if node.Sel.Name == "Go" || node.Sel.Name == "AfterFunc" {
				return true
			}
		}
	}
	return false
}

func TestEveryPackageThatStartsGoroutinesChecksForLeaks(t *testing.T) {
	const eachFile = `{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}`
	listing, err := exec.Command("go", "list", "-f", eachFile, module+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(listing)) {
		path := strings.TrimSpace(line)
		if !startsGoroutines(t, path) {
			continue
		}
		text, err := os.ReadFile(filepath.Join(filepath.Dir(path), "main_test.go"))
		if err != nil || !strings.Contains(string(text), "goleak.VerifyTestMain") {
			t.Errorf("%s starts goroutines, so it needs a main_test.go beside it that calls goleak.VerifyTestMain", path)
		}
	}
}
