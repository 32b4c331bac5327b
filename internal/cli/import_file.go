package cli

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// isFile tells the path of a file or directory from an address, even if nothing is at the path.
func isFile(from string) bool {
	if strings.Contains(from, "://") {
		return false
	}
	if slices.Contains([]string{".rdb", ".aof", ".manifest", ".gz", ".bz2"}, filepath.Ext(from)) {
		return true
	}
	_, missing := os.Stat(from)
	_, notAddress := parseEndpoints(from)
	return notAddress != nil && (missing == nil || strings.ContainsAny(from, `/\`) && !strings.Contains(from, "@"))
}
