package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/sandbox"
	"github.com/rcm-cli/rcm/internal/ui"
)

func (a *app) newSandboxCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sandbox",
		Short: "Start or stop a throwaway cluster on this machine",
		Example: `  rcm sandbox up
  rcm sandbox down`,
		Args: subcommandsOnly,
		RunE: showHelp,
	}
	dir := cmd.PersistentFlags().String("dir", "", "keep the servers' files in `DIR` (default: a temporary one)")
	cmd.AddCommand(a.newSandboxDownCommand(dir))
	return cmd
}

func sandboxDir(given string) string {
	if given == "" {
		return sandbox.DefaultDir()
	}
	return given
}

func (a *app) newSandboxDownCommand(dir *string) *cobra.Command {
	return &cobra.Command{
		Use:   "down",
		Short: "Stop a sandbox and delete its data",
		Long:  "Stops the servers that 'rcm sandbox up' started, and deletes their files.\nNo other process or file is touched.",
		Example: `  rcm sandbox down
  rcm sandbox down --dir ./cluster`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, _ []string) error { return a.sandboxDown(cmd.Context(), sandboxDir(*dir)) },
	}
}

func (a *app) sandboxDown(ctx context.Context, dir string) error {
	if a.dryRun {
		nodes, err := sandbox.Nodes(dir)
		if err != nil {
			return err
		}
		_, err = a.approve(ctx, ui.SandboxDown{Dir: dir, Servers: len(nodes), Planned: true}, ui.Question{})
		return err
	}
	stopped, err := sandbox.Down(ctx, dir)
	if err == nil {
		a.console.Result(ui.SandboxDown{Dir: dir, Servers: stopped})
	}
	return err
}
