package gate_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// declarations calls visit for each declaration in the program's source.
func declarations(t *testing.T, visit func(path string, declaration ast.Decl)) {
	t.Helper()
	for _, root := range []string{"../../../internal", "../../../pkg"} {
		testbed.Must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") || strings.Contains(path, "testbed") {
				return err
			}
			file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
			if err == nil {
				for _, declaration := range file.Decls {
					visit(strings.TrimPrefix(filepath.ToSlash(path), "../../../"), declaration)
				}
			}
			return err
		}))
	}
}

func textsIn(node ast.Node) (texts []string) {
	for n := range ast.Preorder(node) {
		if literal, ok := n.(*ast.BasicLit); ok && literal.Kind == token.STRING {
			text, _ := strconv.Unquote(literal.Value) // it has been parsed
			texts = append(texts, text)
		}
	}
	return texts
}

func calls(node ast.Node, name string) bool {
	for n := range ast.Preorder(node) {
		if selector, ok := n.(*ast.SelectorExpr); ok && selector.Sel.Name == name {
			return true
		}
	}
	return false
}

func TestOnlyAStepThatIsAdmittedSendsItsCommand(t *testing.T) {
	guarded := []string{"FAILOVER", "REPLICATE", "RESET", "FLUSHALL", "FLUSHDB", "SHUTDOWN"}
	exempt := map[string]string{
		"raiseCurrentEpoch": "is a part of Promote",
		"skipDemotedMaster": "keeps a replica in its shard",
	}
	sent := map[string]bool{}
	declarations(t, func(path string, declaration ast.Decl) {
		texts := textsIn(declaration)
		// call sends what the user has typed, and HOTKEYS has a RESET of its own.
		if strings.HasPrefix(path, "internal/inspect/call.go") || slices.Contains(texts, "HOTKEYS") {
			return
		}
		for _, command := range slices.DeleteFunc(texts, func(text string) bool { return !slices.Contains(guarded, text) }) {
			sent[command] = true
			function, isFunction := declaration.(*ast.FuncDecl)
			if !isFunction || path != "internal/nodes/membership/steps.go" || !calls(function, "Admit") && exempt[function.Name.Name] == "" {
				t.Errorf("%s has %s outside a step that admits its gate's verdict", path, command)
			}
		}
	})
	if len(sent) != len(guarded)-1 { // nothing sends FLUSHDB
		t.Errorf("found only %v", sent)
	}
}

func TestTheManualListsEveryRisk(t *testing.T) {
	page, err := os.ReadFile("../../../docs/risks.md")
	testbed.Must(t, err)
	var declared, documented []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z][a-z-]+)` \\|").FindAllSubmatch(page, -1) {
		documented = append(documented, string(row[1]))
	}
	declarations(t, func(_ string, declaration ast.Decl) {
		for n := range ast.Preorder(declaration) {
			if spec, ok := n.(*ast.ValueSpec); ok {
				if kind, ok := spec.Type.(*ast.SelectorExpr); ok && kind.Sel.Name == "Code" && kind.X.(*ast.Ident).Name == "risk" {
					declared = append(declared, textsIn(spec)...)
				}
			}
		}
	})
	slices.Sort(declared)
	slices.Sort(documented)
	if declared, documented = slices.Compact(declared), slices.Compact(documented); !slices.Equal(declared, documented) {
		t.Errorf("the code has\n%q\nand the manual\n%q", declared, documented)
	}
}
