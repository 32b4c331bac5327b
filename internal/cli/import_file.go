package cli

import (
	"os"
	"strings"
)

// isFile tells a path from an address, even if the file is missing.
func isFile(from string) bool {
	if strings.Contains(from, "://") {
		return false
	}
	info, err := os.Stat(from)
	_, notAddress := parseEndpoints(from)
	return strings.HasSuffix(from, ".rdb") || notAddress != nil && (err == nil && !info.IsDir() || strings.ContainsAny(from, `/\`) && !strings.Contains(from, "@"))
}
