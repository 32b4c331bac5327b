package e2e

import (
	"fmt"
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

func readPage(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", path))
	testbed.Must(t, err)
	return string(text)
}

// commandsOn returns the rcm commands in a page's shell blocks.
func commandsOn(t *testing.T, path string) []string {
	t.Helper()
	return regexp.MustCompile(`(?m)^rcm [^<\n]*$`).FindAllString(shellBlocks(readPage(t, path)), -1)
}

// runCommands runs commands of the manual as one script, on ports of the test's own.
func runCommands(t *testing.T, commands []string) result {
	t.Helper()
	site := newSandboxSite(t, 8)
	script := "set -ex\n"
	for _, line := range commands {
		line = strings.Replace(line, "sandbox up", fmt.Sprintf("sandbox up --dir %q --port 7001 --server %q", site.dir, testbed.Binary(t)), 1)
		line = strings.Replace(line, "rcm apply", "echo yes | rcm apply", 1) // at a terminal it asks
		line = strings.Replace(line, "sandbox down", fmt.Sprintf("sandbox down --dir %q", site.dir), 1)
		line = strings.Replace(line, "rcm restore", fmt.Sprintf("rcm restore --server %q", testbed.Binary(t)), 1)
		line = strings.Replace(line, "127.0.0.1:{7001..7008}", fmt.Sprintf("127.0.0.1:{%d..%d}", site.port, site.port+7), 1)
		script += regexp.MustCompile(`[: ]700[1-8]\b`).ReplaceAllStringFunc(line, func(port string) string {
			return port[:1] + strconv.Itoa(site.port+int(port[4]-'1'))
		}) + "\n"
	}
	shell := newProcess(t, "bash", "-c", script).env("PATH=" + filepath.Dir(rcmPath) + ":" + os.Getenv("PATH"))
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
	runCommands(t, commandsOn(t, "README.md")).says("Moved 4,096 slots")
	makefile := readPage(t, "Makefile")
	for _, target := range regexp.MustCompile(`make (\w+)`).FindAllStringSubmatch(shellBlocks(readPage(t, "README.md")), -1) {
		if !strings.Contains(makefile, "\n"+target[1]+":") {
			t.Errorf("the Makefile has no target for %q", target[0])
		}
	}
}

// The README promises that the examples with 127.0.0.1:7001 run on a sandbox.
func TestTheEverydayTasksRun(t *testing.T) {
	t.Parallel()
	commands := []string{"rcm sandbox up --spare 2"}
	for _, page := range usersPages(t) {
		if page == "README.md" {
			continue
		}
		for _, command := range commandsOn(t, page) {
			if strings.Contains(command, " 127.0.0.1:7001") {
				commands = append(commands, command)
			}
		}
	}
	runCommands(t, append(commands, "rcm sandbox down")).says("Moved 1,000 slots", "14315")
}

func pagesMatching(t *testing.T, pattern string) []string {
	t.Helper()
	pages, err := fs.Glob(os.DirFS(".."), pattern)
	testbed.Must(t, err)
	return pages
}

// usersPages returns the README and the pages in docs, less the generated reference.
func usersPages(t *testing.T) []string {
	t.Helper()
	pages := append(pagesMatching(t, "docs/*.md"), "README.md")
	return slices.DeleteFunc(pages, func(page string) bool { return page == "docs/commands.md" })
}

func TestTheManualStaysShort(t *testing.T) {
	const limit = 20_000
	words := 0
	for _, page := range usersPages(t) {
		words += len(strings.Fields(readPage(t, page)))
	}
	if words > limit {
		t.Errorf("the README and the users' pages have %d words, over the limit of %d", words, limit)
	}
}

// anchorsOn returns the anchors that GitHub gives a page's headings.
func anchorsOn(page string) (anchors []string) {
	prose := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(page, "")
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(prose, -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	readme := readPage(t, "README.md")
	for _, page := range append(pagesMatching(t, "docs/*.md"), pagesMatching(t, "*.md")...) {
		if page != "README.md" && !strings.Contains(readme, "]("+page+")") {
			t.Errorf("the README does not list %s", page)
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(readPage(t, page), -1) {
			target, anchor := page, link[2]
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(filepath.Join("..", target)); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchorsOn(readPage(t, target)), anchor) {
				t.Errorf("%s: %s has no heading for #%s", page, target, anchor)
			}
		}
	}
}
