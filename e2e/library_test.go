package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestAProgramInAnotherModuleCanRebalance(t *testing.T) {
	t.Parallel()
	const module = "github.com/rcm-cli/rcm"
	root, err := filepath.Abs("..")
	testbed.Must(t, err)
	dir := t.TempDir()
	for name, text := range map[string]string{
		"go.mod": strings.Replace(readPage(t, "go.mod"), module, "example.com/balancer", 1) +
			"require " + module + " v0.0.0\nreplace " + module + ` => "` + root + "\"\n",
		"go.sum":  readPage(t, "go.sum"),
		"main.go": readPage(t, "testdata/library/main.go"),
	} {
		testbed.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Empty: 1})
	c.Load(1000, 10)
	want := c.Contents()

	program := newProcess(t, "go", "run", raceFlag(), ".", c.Addr()).env(os.Environ()...)
	program.Dir = dir
	program.run().ok().says("moved 8192 slots")
	expectCounts(t, slices.Concat(c.Masters, c.Empty), 8192, 8192)
	want.Expect(t, c.Contents())
}
