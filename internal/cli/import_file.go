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
	server, notAddress := parseEndpoints(from)
	if _, missing := os.Stat(from); missing == nil {
		return notAddress != nil || server.lacksPort || strings.Contains(from, "/")
	}
	// The name of a missing file is quoted in the error.
	if notAddress == nil || holdsLogin(from) {
		return false
	}
	first, _, _ := strings.Cut(from, "/")
	_, noAddressFirst := parseEndpoints(first)
	return hasDataFileSuffix(from) || strings.ContainsAny(from, `/\`) && (noAddressFirst != nil || !strings.Contains(first, ":"))
}

func hasDataFileSuffix(name string) bool {
	return slices.Contains([]string{".rdb", ".aof", ".manifest", ".gz", ".bz2"}, filepath.Ext(name))
}
