package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func readPage(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", path))
	testbed.Must(t, err)
	return string(text)
}

// runPage runs a page's rcm commands as one script, on ports of the test's own.
func runPage(t *testing.T, path string) result {
	t.Helper()
	site := newSandboxSite(t, 8)
	script := "set -ex\n"
	for _, line := range regexp.MustCompile(`(?m)^rcm [^<\n]*$`).FindAllString(shellBlocks(readPage(t, path)), -1) {
		line = strings.Replace(line, "sandbox up", fmt.Sprintf("sandbox up --dir %q --port 7001 --server %q", site.dir, testbed.Binary(t)), 1)
		line = strings.Replace(line, "sandbox down", fmt.Sprintf("sandbox down --dir %q", site.dir), 1)
		line = strings.Replace(line, "rcm restore", fmt.Sprintf("rcm restore --server %q", testbed.Binary(t)), 1)
		script += regexp.MustCompile(`[: ]700[1-8]\b`).ReplaceAllStringFunc(line, func(port string) string {
			return port[:1] + strconv.Itoa(site.port+int(port[4]-'1'))
		}) + "\n"
	}
	shell := newProcess(t, "sh", "-c", script).env("PATH=" + filepath.Dir(rcmPath) + ":" + os.Getenv("PATH"))
	shell.Dir = t.TempDir()
	r := shell.run().ok()
	site.expectNoServers()
	return r
}

func shellBlocks(page string) string {
	return strings.Join(regexp.MustCompile("(?s)```sh\n.*?```").FindAllString(page, -1), "\n")
}

func TestTheREADMEsCommandsRun(t *testing.T) {
	t.Parallel()
	runPage(t, "README.md").says("Moved 4,096 slots")
	makefile := readPage(t, "Makefile")
	for _, target := range regexp.MustCompile(`make (\w+)`).FindAllStringSubmatch(shellBlocks(readPage(t, "README.md")), -1) {
		if !strings.Contains(makefile, "\n"+target[1]+":") {
			t.Errorf("the Makefile has no target for %q", target[0])
		}
	}
}

func TestTheEverydayTasksRun(t *testing.T) {
	t.Parallel()
	runPage(t, "docs/tasks.md").says("Moved 1,000 slots", "14315")
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages, _ := fs.Glob(os.DirFS(".."), "docs/*.md")
	readme := readPage(t, "README.md")
	for _, page := range append(pages, "README.md", "CHANGELOG.md") {
		if page != "README.md" && !strings.Contains(readme, "]("+page+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(readPage(t, page), -1) {
			if _, err := os.Stat(filepath.Join("..", filepath.Dir(page), link[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
