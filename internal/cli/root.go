package cli

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/classic"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
)

// Commands returns the tree of commands, to be described and not run.
func Commands() *cobra.Command { return (&app{console: &console.Console{}}).newRoot() }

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
		Version:       ownVersion().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetUsageFunc(usage.Write)
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetFlagErrorFunc(usage.ExplainFlagError)

	flags := root.PersistentFlags()
	flags.BoolVar(&a.console.JSON, "json", false, "print one JSON document")
	flags.BoolVarP(&a.console.Quiet, "quiet", "q", false, "print only alerts, unless the command fails")
	flags.BoolVarP(&a.console.Verbose, "verbose", "v", false, "print every step")
	flags.BoolVar(&a.trace, "trace", false, "print each command sent to a node, and its time")
	flags.BoolVarP(&a.console.Yes, "yes", "y", false, "agree to the plan without being asked")
	flags.BoolVar(&a.console.DryRun, "dry-run", false, "show the plan and change nothing")
	usage.InSection(flags, usage.SectionConnection, a.connection.Register)

	addGroup(root, "Inspect",
		a.newCallCommand(), a.newCheckCommand(), a.newInfoCommand(), a.newKeysCommand(), a.newLocateCommand(),
		a.newSlowlogCommand(), a.newTopCommand())
	addGroup(root, "Change nodes",
		a.newAddNodeCommand(), a.newConfigCommand(), a.newCreateCommand(), a.newDelNodeCommand(), a.newEvacuateCommand(),
		a.newFailoverCommand(), a.newPasswordCommand(), a.newReplaceNodeCommand(), a.newRestartCommand(),
		a.newSetTimeoutCommand(), a.newSpreadCommand())
	addGroup(root, "Change slots", a.newFixCommand(), a.newRebalanceCommand(), a.newReshardCommand())
	addGroup(root, "Copy data", a.newBackupCommand(), a.newImportCommand(), a.newRestoreCommand())
	root.AddCommand(a.newProfileCommand(), a.newSandboxCommand(), a.newVersionCommand(), classic.NewTopic(), newConnectingTopic(flags))
	a.finishCommand(root)
	return root
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// finishCommand adds what follows from the usage line of cmd, and of each subcommand.
func (a *app) finishCommand(cmd *cobra.Command) {
	switch {
	case cmd.HasSubCommands():
		cmd.Args, cmd.RunE = usage.SubcommandsOnly, func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	case cmd.Runnable() && cmd.Args == nil:
		cmd.Args = usage.ArgsAsInUse
	}
	a.addCompletions(cmd)
	for _, subcommand := range cmd.Commands() {
		a.finishCommand(subcommand)
	}
}

func newConnectingTopic(flags *pflag.FlagSet) *cobra.Command {
	return &cobra.Command{
		Use:   "connecting",
		Short: "Reach a cluster: addresses, passwords, TLS and NAT",
		Long: `ADDR is any node of the cluster: host:port, redis://[user:password@]host:port,
the same with rediss:// for TLS, or several of these with commas between them.
The port is 6379 unless given, and :port is on this machine. Azure's
host:port,password=...,ssl=True works too. @NAME is a saved 'rcm profile'.

The password is taken from the flags, the URL, the profile, VALKEYCLI_AUTH or
REDISCLI_AUTH, in that order. It is used for every node.

` + usage.SectionConnection + ":\n" + usage.FlagUsages(flags, usage.SectionConnection),
	}
}
