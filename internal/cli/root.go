package cli

import (
	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
)

// The groups of commands in the help.
const (
	groupInspect = "inspect"
	groupNodes   = "nodes"
	groupSlots   = "slots"
	groupData    = "data"
)

// Commands returns the tree of commands, to be described and not run.
func Commands() *cobra.Command { return (&app{console: &ui.Console{}}).newRoot() }

func (a *app) newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "rcm",
		Short: "Manage Redis and Valkey clusters",
		Long: `rcm creates, checks, grows, rebalances and repairs Redis and Valkey clusters.

ADDR is any node of the cluster: host:port, a redis:// or rediss:// URL, several
with commas between them, or @NAME for a profile. NODE is a node's ID, a unique
prefix of it, or its address. Scripts written for redis-cli work as they are:
rcm --cluster help.

Exit codes: 0 done and verified, 1 failed or declined, 2 wrong usage, 3 another
rcm is changing the cluster, 130 interrupted.`,
		Example: `  rcm sandbox up
  rcm info 127.0.0.1:7001`,
		Args:          subcommandsOnly,
		RunE:          showHelp,
		Version:       ownVersion().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetUsageFunc(writeUsage)
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetFlagErrorFunc(explainFlagError)
	root.AddGroup(
		&cobra.Group{ID: groupInspect, Title: "Inspect"},
		&cobra.Group{ID: groupNodes, Title: "Change nodes"},
		&cobra.Group{ID: groupSlots, Title: "Change slots"},
		&cobra.Group{ID: groupData, Title: "Copy data"},
	)

	flags := root.PersistentFlags()
	flags.BoolVar(&a.console.JSON, "json", false, "print one JSON document")
	flags.BoolVarP(&a.console.Quiet, "quiet", "q", false, "print nothing unless the command fails")
	flags.BoolVarP(&a.console.Verbose, "verbose", "v", false, "print every step")
	flags.BoolVar(&a.trace, "trace", false, "print each command sent to a node, and its time")
	flags.BoolVarP(&a.yes, "yes", "y", false, "agree to the plan without being asked")
	flags.BoolVar(&a.dryRun, "dry-run", false, "show the plan and change nothing")
	inSection(flags, sectionConnection, a.connection.register)

	root.AddCommand(newClassicTopic(), newConnectingTopic(flags), a.newVersionCommand())

	// One line each, in alphabetical order.
	root.AddCommand(a.newAddNodeCommand())
	root.AddCommand(a.newBackupCommand())
	root.AddCommand(a.newCallCommand())
	root.AddCommand(a.newCheckCommand())
	root.AddCommand(a.newConfigCommand())
	root.AddCommand(a.newCreateCommand())
	root.AddCommand(a.newDelNodeCommand())
	root.AddCommand(a.newEvacuateCommand())
	root.AddCommand(a.newFailoverCommand())
	root.AddCommand(a.newFixCommand())
	root.AddCommand(a.newImportCommand())
	root.AddCommand(a.newInfoCommand())
	root.AddCommand(a.newKeysCommand())
	root.AddCommand(a.newLocateCommand())
	root.AddCommand(a.newPasswordCommand())
	root.AddCommand(a.newProfileCommand())
	root.AddCommand(a.newRebalanceCommand())
	root.AddCommand(a.newReplaceNodeCommand())
	root.AddCommand(a.newReshardCommand())
	root.AddCommand(a.newRestartCommand())
	root.AddCommand(a.newRestoreCommand())
	root.AddCommand(a.newSandboxCommand())
	root.AddCommand(a.newSetTimeoutCommand())
	root.AddCommand(a.newSlowlogCommand())
	root.AddCommand(a.newSpreadCommand())
	root.AddCommand(a.newTopCommand())

	addLockRisk(root)
	a.addProfiles(root)
	a.addCompletions(root)
	return root
}

func showHelp(cmd *cobra.Command, _ []string) error { return cmd.Help() }
