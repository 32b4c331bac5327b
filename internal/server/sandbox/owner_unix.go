//go:build unix

package sandbox

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
)

// tryLock takes a lock that lasts until the last copy of the descriptor is closed.
func tryLock(file *os.File) bool {
	return syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil
}

// detach lets a server outlive this process, in its own process group and with the locked file.
func detach(command *exec.Cmd, locked *os.File) {
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	command.ExtraFiles = []*os.File{locked}
}

// killGroup ends a server and the children that it has forked.
func killGroup(leader int) error { return syscall.Kill(-leader, syscall.SIGKILL) }

// checkOwner refuses another user's directory, whose PID files could make rcm kill any
// process.
func checkOwner(dir string, info fs.FileInfo) error {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && int(stat.Uid) != os.Getuid() {
		return fmt.Errorf("%s belongs to another user; choose another --dir", dir)
	}
	return nil
}
