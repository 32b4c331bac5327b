package datafile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/textfile"
)

const manifestSuffix, maxManifestSize = ".manifest", 1 << 20

type manifest struct {
	parts   []string // in the order of loading
	hasBase bool     // the first part is the base
	history []string // replaced by the base, and perhaps deleted
}

// manifestsIn leaves out the manifest that a server is still writing.
func manifestsIn(dir, pattern string) (paths []string) {
	names, _ := fs.Glob(os.DirFS(dir), pattern+manifestSuffix) // fails only for a malformed pattern
	for _, name := range names {
		if base := filepath.Base(name); !strings.HasPrefix(base, "temp-") && !strings.HasPrefix(base, "._") {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths
}

// findManifest looks in an AOF directory, or in the server's directory that holds one.
func findManifest(dir string) (string, error) {
	if _, err := os.ReadDir(dir); err != nil {
		return "", err
	}
	paths := manifestsIn(dir, "*")
	if len(paths) == 0 {
		paths = manifestsIn(dir, "*/*")
	}
	switch len(paths) {
	case 0:
		return "", fmt.Errorf("%s holds neither an AOF manifest nor a backup; name an RDB file or an AOF itself", dir)
	case 1:
		return paths[0], nil
	}
	return "", fmt.Errorf("%s holds several AOFs; name one of %s", dir, phrase.List(paths))
}

func readManifest(ctx context.Context, path string) (manifest, error) {
	text, err := textfile.Read(ctx, path, maxManifestSize)
	if err != nil {
		return manifest{}, err
	}
	m, err := parseManifest(string(text))
	if err != nil {
		return m, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

func parseManifest(text string) (m manifest, err error) {
	seen, lastSequence := map[string]bool{}, 0
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		fields := fieldsOf(line)
		name, kind := fields["file"], fields["type"]
		sequence, err := strconv.Atoi(fields["seq"])
		switch {
		case err != nil || !filepath.IsLocal(name) || name != filepath.Base(name):
			return m, fmt.Errorf(`line %d is not "file NAME seq NUMBER type LETTER"`, i+1)
		case seen[name]:
			return m, fmt.Errorf("line %d lists a file again", i+1)
		case kind == "b" && !m.hasBase:
			m.parts, m.hasBase = slices.Insert(m.parts, 0, name), true
		case kind == "i" && sequence > lastSequence:
			m.parts, lastSequence = append(m.parts, name), sequence
		case kind == "h":
			m.history = append(m.history, name)
		default:
			return m, fmt.Errorf("line %d has an unknown type, a second base or a file out of order", i+1)
		}
		seen[name] = true
	}
	if len(m.parts) == 0 {
		return m, errors.New("it lists no file")
	}
	return m, nil
}

var field = regexp.MustCompile(`(\S+)\s+("(?:[^"\\]|\\.)*"|\S+)`)

func fieldsOf(line string) map[string]string {
	fields := map[string]string{}
	for _, pair := range field.FindAllStringSubmatch(line, 16) {
		value := pair[2]
		if value[0] == '"' {
			value, _ = strconv.Unquote(value) // empty if malformed
		}
		fields[strings.ToLower(pair[1])] = value
	}
	return fields
}

// String returns the manifest as a server reads it, without the history.
func (m manifest) String() string {
	var text strings.Builder
	for i, name := range m.parts {
		kind := "i"
		if i == 0 && m.hasBase {
			kind = "b"
		}
		// Servers do not read the \u escapes of strconv.Quote, so every byte is written as \x.
		escaped := strings.ReplaceAll(fmt.Sprintf(" % x", name), " ", `\x`)
		fmt.Fprintf(&text, "file \"%s\" seq %d type %s\n", escaped, i+1, kind)
	}
	return text.String()
}

// partName matches a server's name for a file of an AOF directory, with any ending that a copy has gained.
var partName = regexp.MustCompile(`\.(base\.rdb|base\.aof|incr\.aof)(\.|$)`)

func partOfAOF(message, remedy string) []risk.Risk {
	const code risk.Code = "part-of-aof"
	return []risk.Risk{{Code: code, Flag: risk.Partial, Message: message, Remedy: remedy}}
}

func riskIfPart(ctx context.Context, path string, markedAsBase bool) []risk.Risk {
	name := filepath.Base(path)
	isPart := markedAsBase || partName.MatchString(name)
	isBase, whole := !strings.Contains(name, ".incr.aof"), "the directory with its manifest, usually appendonlydir"
	// After an upgrade from Redis 6, only the manifest shows that a file is a base.
	for _, candidate := range manifestsIn(filepath.Dir(path), "*") {
		if m, err := readManifest(ctx, candidate); err == nil && slices.Contains(slices.Concat(m.parts, m.history), name) {
			isPart, whole = true, candidate
		}
	}
	switch {
	case !isPart:
		return nil
	case isBase:
		return partOfAOF(path+" is only the base file of an AOF, so later writes are left out", "name "+whole)
	}
	return partOfAOF(path+" is only an incremental file of an AOF, so other keys are left out and its own may be incomplete", "name "+whole)
}

func riskIfUnlisted(path string, m manifest) []risk.Risk {
	entries, _ := os.ReadDir(filepath.Dir(path)) // the listed files can be read without this
	prefix, listed := strings.TrimSuffix(filepath.Base(path), manifestSuffix)+".", slices.Concat(m.parts, m.history)
	unlisted := list.Filter(list.Map(entries, os.DirEntry.Name), func(name string) bool {
		return strings.HasPrefix(name, prefix) && partName.MatchString(name) && !slices.Contains(listed, name)
	})
	if len(unlisted) == 0 {
		return nil
	}
	return partOfAOF(fmt.Sprintf("%s does not list %s, so any writes there are left out", path, phrase.List(unlisted)), "copy the directory again while no rewrite runs")
}
