package sandbox

import (
	"os/exec"
	"syscall"
)

// tieToParent also keeps a Ctrl-C at the terminal from reaching the server
// before its owner has finished with it.
func tieToParent(command *exec.Cmd) {
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}

// holdForks keeps this process from starting another until release is called.
func holdForks() (release func()) {
	syscall.ForkLock.RLock()
	return syscall.ForkLock.RUnlock
}
