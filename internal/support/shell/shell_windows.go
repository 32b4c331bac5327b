package shell

import (
	"context"
	"os/exec"
	"syscall"
)

func command(ctx context.Context, _, line string) (cmd *exec.Cmd, release func(), err error) {
	return detached(ctx, line), func() {}, nil
}

func detached(ctx context.Context, line string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "cmd.exe")
	cmd.SysProcAttr = &syscall.SysProcAttr{CmdLine: `/s /c "` + line + `"`, CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
	return cmd
}

// Running cannot tell on Windows.
func Running(string) bool { return false }

func killRest(*exec.Cmd) {}
