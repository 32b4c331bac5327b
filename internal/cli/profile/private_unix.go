//go:build unix

package profile

import (
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/rcm-cli/rcm/internal/support/advice"
)

// requirePrivate refuses a file through which another user could make rcm run a command.
func requirePrivate(path string, info fs.FileInfo) error {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && stat.Uid != 0 && int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("%s belongs to another user, and can name a command for rcm to run; use a copy of your own", path)
	}
	if info.Mode().Perm()&0o022 != 0 {
		return advice.Errorf("others can write %s, which can name a command for rcm to run; check what it holds, then run: %s",
			path, advice.Command{Program: "chmod", Args: []string{"600", path}})
	}
	return nil
}
