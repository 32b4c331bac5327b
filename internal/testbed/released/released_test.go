// Package released_test fails on a change that would break a program written against a
// release. testdata/released lists what has been released, one promise to a line.
package released_test

import (
	"cmp"
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/testbed"
)

const module = "github.com/rcm-cli/rcm/"

var drop = flag.String("drop", "", "with -update, drop the released lines that begin with this `text` and no longer hold")

// expectKept adds the new lines under -update, and drops only those that -drop names.
func expectKept(t *testing.T, file string, present []string) {
	path := "../../../testdata/released/" + file
	text, err := os.ReadFile(path)
	testbed.Must(t, err)
	released := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	released = slices.DeleteFunc(released, func(line string) bool {
		switch {
		case slices.Contains(present, line):
		case *testbed.Update && *drop != "" && strings.HasPrefix(line, *drop):
			t.Logf("dropped, so give the upgrade step in CHANGELOG.md: %s", line)
			return true
		default:
			t.Errorf("this was released, and is gone or has changed: %s", line)
		}
		return false
	})
	if all := slices.Compact(slices.Sorted(slices.Values(append(present, released...)))); *testbed.Update {
		testbed.Must(t, os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o600)) //nolint:gosec // the test's own files
	} else if len(all) > len(released) {
		t.Errorf("%d additions are not in %s; if they are to be kept for good, run 'make released'", len(all)-len(released), file)
	}
}

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	var lines []string
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		lines = append(lines, command.CommandPath())
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			value := map[bool]string{true: " VALUE"}[flag.NoOptDefVal == ""]
			if lines = append(lines, command.CommandPath()+" --"+flag.Name+value); flag.Shorthand != "" {
				lines = append(lines, command.CommandPath()+" -"+flag.Shorthand+value)
			}
		})
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit(cli.Commands())
	expectKept(t, "commands.txt", lines)
}

func TestTheReleasedAPIRemains(t *testing.T) {
	listing, err := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.ImportPath}}\t{{.Export}}", module+"pkg/...").Output()
	testbed.Must(t, err)
	var lines []string
	publicNames := map[string]string{}
	for line := range strings.Lines(string(listing)) {
		path, exports, _ := strings.Cut(strings.TrimSpace(line), "\t")
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(exports) }).Import(path)
		testbed.Must(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				lines = append(lines, promisesOf(object)...)
				if alias, ok := object.Type().(*types.Alias); ok && alias.Obj() == object {
					publicNames[spell(types.Unalias(alias))] = spell(alias)
				}
			}
		}
	}
	for i, line := range lines {
		lines[i] = internalName.ReplaceAllStringFunc(line, func(name string) string { return cmp.Or(publicNames[name], name) })
	}
	expectKept(t, "api.txt", lines)
}

// internalName matches a type that a program can name only by a public alias. One that has no
// alias keeps its whole path, and so matches no released line.
var internalName = regexp.MustCompile(regexp.QuoteMeta(module) + `internal/[\w/]+\.\w+`)

func qualifier(pkg *types.Package) string {
	if strings.HasPrefix(pkg.Path(), module+"internal/") {
		return pkg.Path()
	}
	return pkg.Name()
}

func promisesOf(object types.Object) (lines []string) {
	name := object.Pkg().Name() + "." + object.Name()
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("%s const %s = %s", name, spell(object.Type()), object.Val().ExactString())}
	case *types.Var:
		return []string{name + " var " + spell(object.Type())}
	case *types.Func:
		return []string{name + " " + spell(object.Type())}
	}
	kind := object.Type()
	if structure, ok := kind.Underlying().(*types.Struct); ok {
		lines = append(lines, name+" type struct")
		for field := range structure.Fields() {
			if field.Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s field %s%s", name, field.Name(), spell(field.Type()), map[bool]string{true: ", embedded"}[field.Embedded()]))
			}
		}
	} else { // an interface is one line, so that a new method is a change
		lines = append(lines, name+" type "+spell(kind.Underlying()))
	}
	if types.Comparable(kind) {
		lines = append(lines, name+" is comparable")
	}
	for prefix, receiver := range map[string]types.Type{"": kind, "*": types.NewPointer(kind)} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s method of %sT %s", name, method.Obj().Name(), prefix, spell(method.Type())))
			}
		}
	}
	return lines
}

// spell leaves out the names of a function's parameters, on which no caller depends.
func spell(kind types.Type) string {
	signature, isFunction := kind.(*types.Signature)
	if !isFunction {
		return types.TypeString(kind, qualifier)
	}
	list := func(tuple *types.Tuple) string {
		var words []string
		for variable := range tuple.Variables() {
			words = append(words, spell(variable.Type()))
		}
		return strings.Join(words, ", ")
	}
	var generics string
	for parameter := range signature.TypeParams().TypeParams() {
		generics += "[" + spell(parameter.Constraint()) + "]"
	}
	return fmt.Sprintf("func%s(%s%s) (%s)", generics, list(signature.Params()), map[bool]string{true: "..."}[signature.Variadic()], list(signature.Results()))
}
