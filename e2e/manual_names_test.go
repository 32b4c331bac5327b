package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestEveryTestThatTheDocsNameExists(t *testing.T) {
	t.Parallel()
	read := func(pattern string) string {
		paths, err := filepath.Glob(pattern)
		testbed.Must(t, err)
		var all strings.Builder
		for _, path := range paths {
			text, err := os.ReadFile(path)
			testbed.Must(t, err)
			all.Write(text)
		}
		return all.String()
	}
	names, tests := regexp.MustCompile(`\bTest[A-Z]\w*`).FindAllString(read("../docs/*.md")+read("../TESTING.md"), -1), read("*_test.go")
	if len(names) == 0 {
		t.Fatal("the docs name no test")
	}
	for _, name := range names {
		if !strings.Contains(tests, "\nfunc "+name+"(t *testing.T)") {
			t.Errorf("the docs name %s, which does not exist", name)
		}
	}
}
