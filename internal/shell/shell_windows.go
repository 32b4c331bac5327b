package shell

import (
	"context"
	"os/exec"
	"syscall"
)

func command(ctx context.Context, _, line string) (cmd *exec.Cmd, release func(), err error) {
	cmd = exec.CommandContext(ctx, "cmd.exe")
	cmd.SysProcAttr = &syscall.SysProcAttr{CmdLine: `/s /c "` + line + `"`, CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
	return cmd, func() {}, nil
}

// Running cannot tell on Windows.
func Running(string) bool { return false }

func killRest(*exec.Cmd) {}
