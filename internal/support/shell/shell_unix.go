//go:build unix

package shell

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
)

func lockPath(name string) string {
	return filepath.Join(os.TempDir(), fmt.Sprintf("rcm-exec-%d-%x.lock", os.Getuid(), sha256.Sum256([]byte(name))))
}

// command runs the line in a shell within a shell. Only the outer one has the lock file open, so
// the lock lasts as long as the command, and not as long as a server that it starts.
func command(ctx context.Context, name, line string) (cmd *exec.Cmd, release func(), err error) {
	lock, err := os.OpenFile(lockPath(name), os.O_RDONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_SH); err != nil {
		return nil, nil, errors.Join(err, lock.Close())
	}
	cmd = detached(ctx, `/bin/sh -c "$1" 3<&-; exit`)
	cmd.Args, cmd.ExtraFiles = append(cmd.Args, "sh", line), []*os.File{lock}
	return cmd, func() { _, _ = os.Remove(lock.Name()), lock.Close() }, nil
}

// detached gives the line a session of its own, so that its children can be stopped with it.
func detached(ctx context.Context, line string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", line)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	return cmd
}

// Running reports whether a command of that name, which this user has started on this machine, has not ended.
func Running(name string) bool {
	lock, err := os.Open(lockPath(name))
	if err != nil {
		return false
	}
	defer lock.Close()
	return errors.Is(syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}

// killRest ends those of the shell's children that have ignored SIGTERM.
func killRest(cmd *exec.Cmd) {
	if cmd.Process != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // there are usually none
	}
}
