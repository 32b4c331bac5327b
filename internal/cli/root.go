package cli

import (
	"cmp"
	"context"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/classic"
	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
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
		a.newCallCommand(), a.newCheckCommand(), a.newDiffCommand(), a.newInfoCommand(), a.newKeysCommand(), a.newLocateCommand(),
		a.newSlowlogCommand(), a.newTopCommand())
	addGroup(root, "Change nodes",
		a.newAddNodeCommand(), a.newApplyCommand(), a.newConfigCommand(), a.newCreateCommand(), a.newDelNodeCommand(), a.newEvacuateCommand(),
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

// release is set by the linker in a release build.
var release string

func (a *app) newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print rcm's version and commit",
		Example: `  rcm version
  rcm version --json`,
		Run: func(*cobra.Command, []string) { a.console.Result(ownVersion()) },
	}
}

func ownVersion() view.Version {
	build, _ := debug.ReadBuildInfo()
	return versionOf(release, cmp.Or(build, &debug.BuildInfo{}))
}

// versionOf falls back on what the go command records in every binary.
func versionOf(release string, build *debug.BuildInfo) view.Version {
	version := view.Version{
		Version:  strings.TrimPrefix(cmp.Or(release, strings.Trim(build.Main.Version, "()"), "devel"), "v"),
		Go:       runtime.Version(),
		Platform: runtime.GOOS + "/" + runtime.GOARCH,
	}
	// A module that was downloaded has no repository, but an untagged version ends in its commit.
	if match := regexp.MustCompile(`\d{14}-([0-9a-f]{12})`).FindStringSubmatch(build.Main.Version); match != nil {
		version.Commit = match[1]
	}
	if revision, found := list.Find(build.Settings, func(s debug.BuildSetting) bool { return s.Key == "vcs.revision" }); found {
		version.Commit = revision.Value
	}
	return version
}

// A shell is frozen while it waits for completions.
const completionTimeout = time.Second

// addCompletions completes arguments and flags by the names that the help gives their values, such as NODE or FILE.
func (a *app) addCompletions(cmd *cobra.Command) {
	if names := usage.ArgumentNames(cmd); !cmd.HasSubCommands() && cmd.Runnable() && cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			if len(args) >= len(names) && !strings.Contains(cmd.Use, "NODE...") {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return a.completer(strings.Trim(names[min(len(args), len(names)-1)], "[]"))(cmd, args, typed)
		}
	}
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			name, _ := pflag.UnquoteUsage(flag)
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, a.completer(name)) // a flag that has its own keeps it
		})
	}
}

// completer takes a value's name, such as "DIR", "auto|never" or "NODE,...|all".
func (a *app) completer(name string) cobra.CompletionFunc {
	switch name {
	case "FILE", "PATH":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	case "DIR":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	case "ADDR", "ADDR...", "SERVER...":
		return a.profileCompleter("@", cobra.ShellCompDirectiveNoFileComp)
	case "SOURCE", "A", "B":
		return a.profileCompleter("@", cobra.ShellCompDirectiveDefault)
	}
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		var offers []string
		directive := cobra.ShellCompDirectiveNoFileComp
		for choice := range strings.SplitSeq(name, "|") {
			subject, _, hasValue := strings.Cut(choice, "=")
			switch {
			case strings.Contains(subject, "NODE"), subject == "HOST_OR_ADDR", subject == "OLD":
				earlier, suffix := typed[:strings.LastIndexByte(typed, ',')+1], ""
				if hasValue {
					suffix, directive = "=", directive|cobra.ShellCompDirectiveNoSpace
				}
				for _, member := range a.liveMembers(cmd, args) {
					if subject != "HOST_OR_ADDR" {
						offers = append(offers, cobra.CompletionWithDesc(earlier+string(member.ID)+suffix, member.Address.String()+", "+roleOf(member)))
					}
					offers = append(offers, cobra.CompletionWithDesc(earlier+member.Address.String()+suffix, member.ID.Short()+", "+roleOf(member)))
				}
			case choice != name && choice == strings.ToLower(choice):
				offers = append(offers, choice)
			}
		}
		return slices.DeleteFunc(offers, func(offer string) bool { return !strings.HasPrefix(offer, typed) }), directive
	}
}

func (a *app) profileCompleter(prefix string, directive cobra.ShellCompDirective) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
		file, err := a.connection.Profiles()
		if err != nil {
			return nil, directive
		}
		for _, p := range file.Profiles {
			if saved, err := connect.ParseProfile(p); err == nil && strings.HasPrefix(prefix+p.Name, typed) {
				offers = append(offers, cobra.CompletionWithDesc(prefix+p.Name, saved.Address))
			}
		}
		return offers, directive
	}
}

// liveMembers asks only the named node, so that a dead one elsewhere costs no time. After a failure it returns none.
func (a *app) liveMembers(cmd *cobra.Command, args []string) []cluster.Member {
	target, err := a.connection.Target(addrArguments(cmd, args)...)
	if err != nil || len(target.Addresses) == 0 || a.connection.MayPrompt(target) {
		return nil
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
	defer cancel()
	options, err := a.connection.Options(ctx, &a.connection.Login, target)
	if err != nil {
		return nil
	}
	client := cluster.NewClient(options)
	defer client.Close()
	nodes, _ := list.MapAtOnce(target.Addresses, func(address cluster.Address) (*cluster.Node, error) { return client.Inspect(ctx, address) })
	node := cmp.Or(nodes...)
	if node == nil {
		return nil
	}
	*node.View.Own() = node.Member // with its host filled in
	members := list.Filter(node.View.Members, func(m cluster.Member) bool { return !m.Flags.Has(cluster.FlagHandshake) })
	return slices.SortedFunc(slices.Values(members), func(a, b cluster.Member) int { return a.Address.Compare(b.Address) })
}

func roleOf(member cluster.Member) string {
	if member.IsReplica() {
		return "replica of " + member.MasterID.Short()
	}
	return "master of " + phrase.Count(member.Slots.Len(), "slot")
}
