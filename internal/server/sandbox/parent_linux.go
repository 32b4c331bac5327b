package sandbox

import (
	"os/exec"
	"syscall"
)

// tieToParent makes the server die with this process. Its own process group keeps a Ctrl-C at
// the terminal from stopping it while it is still in use.
func tieToParent(command *exec.Cmd) {
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}

// holdForks keeps this process from starting another until release is called.
func holdForks() (release func()) {
	syscall.ForkLock.RLock()
	return syscall.ForkLock.RUnlock
}
