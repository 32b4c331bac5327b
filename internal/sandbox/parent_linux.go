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
