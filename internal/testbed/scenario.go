package testbed

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// Update says that tests are to rewrite the files that hold what they expect.
var Update = flag.Bool("update", false, "rewrite the files of expected output")

// RunScenarios runs each .txt file of a directory. The part above its first line of
// "----" is the description, and the rest is what run must return.
func RunScenarios(t *testing.T, dir string, run func(t *testing.T, description string) string) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*.txt"))
	if len(paths) == 0 {
		t.Fatal("there are no scenarios")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			content, err := os.ReadFile(path)
			Must(t, err)
			description, want, _ := strings.Cut(strings.ReplaceAll(string(content), "\r\n", "\n"), "----\n")
			got := strings.ReplaceAll(run(t, description), ":7000", "")
			if *Update {
				Must(t, os.WriteFile(path, []byte(description+"----\n"+got), 0o600)) //nolint:gosec // the test's own files
			} else if diff := cmp.Diff(want, got); diff != "" {
				t.Errorf("the outcome differs (-want +got):\n%s", diff)
			}
		})
	}
}
