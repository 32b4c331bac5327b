package datafile

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// partName matches the name that a server gives to a file of an AOF directory, and any ending
// that a copy has gained.
var partName = regexp.MustCompile(`\.(base\.rdb|base\.aof|incr\.aof)(\.|$)`)

// PartOfAOF is the risk of importing only some of the files of an AOF directory.
const PartOfAOF risk.Code = "part-of-aof"

func partOfAOF(message, remedy string) []risk.Risk {
	return []risk.Risk{{Code: PartOfAOF, Flag: risk.Partial, Message: message, Remedy: remedy}}
}

// riskIfPart finds a file that is only one part of an AOF directory.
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

// riskIfUnlisted finds files that are named like parts of the AOF, but are not in its manifest.
func riskIfUnlisted(path string, m manifest) []risk.Risk {
	entries, _ := os.ReadDir(filepath.Dir(path)) // the listed files can be read without this
	prefix, listed := strings.TrimSuffix(filepath.Base(path), manifestSuffix)+".", slices.Concat(m.parts, m.history)
	var unlisted []string
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, prefix) && partName.MatchString(name) && !slices.Contains(listed, name) {
			unlisted = append(unlisted, name)
		}
	}
	if len(unlisted) == 0 {
		return nil
	}
	return partOfAOF(fmt.Sprintf("%s does not list %s, so any writes there are left out", path, phrase.List(unlisted)), "copy the directory again while no rewrite runs")
}
