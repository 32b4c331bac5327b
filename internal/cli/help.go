package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	helpWidth = 80
	// flagSection is the annotation that lists a flag under a heading of its own.
	flagSection       = "section"
	sectionConnection = "Connection flags"
	sectionSource     = "Flags for logging in to the source"
	sectionMove       = "Flags for moving slots"
	sectionRisks      = "Flags that accept a risk"
	connectingTopic   = "connecting"
)

// inSection annotates the flags that register adds.
func inSection(flags *pflag.FlagSet, section string, register func(*pflag.FlagSet)) {
	added := pflag.NewFlagSet(section, pflag.ContinueOnError)
	added.SortFlags = false
	register(added)
	added.VisitAll(func(flag *pflag.Flag) {
		flag.Annotations = map[string][]string{flagSection: {section}}
		flags.AddFlag(flag)
	})
}

// flagUsages lists the flags of one section, or those of none.
func flagUsages(flags *pflag.FlagSet, section string) string {
	listed := pflag.NewFlagSet(section, pflag.ContinueOnError)
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "help" && strings.Join(flag.Annotations[flagSection], "") == section {
			listed.AddFlag(flag)
		}
	})
	return listed.FlagUsagesWrapped(helpWidth)
}

// writeUsage follows a command's description in its help. The many connection
// flags have a page of their own, so that they do not bury the command's.
func writeUsage(cmd *cobra.Command) error {
	var text strings.Builder
	writeOwnUsage(&text, cmd)
	if cmd.HasParent() {
		writeSection(&text, "Global flags", flagUsages(cmd.Root().PersistentFlags(), ""))
	}
	fmt.Fprintf(&text, "For passwords, TLS and NAT, see 'rcm help %s'.\n", connectingTopic)
	_, err := io.WriteString(cmd.OutOrStdout(), text.String())
	return err
}

func writeOwnUsage(text *strings.Builder, cmd *cobra.Command) {
	line := cmd.UseLine()
	if cmd.HasAvailableSubCommands() {
		line = cmd.CommandPath() + " COMMAND [flags]"
	}
	writeSection(text, "Usage", "  "+line)
	writeSection(text, "Examples", cmd.Example)
	for _, group := range cmd.Groups() {
		writeSection(text, group.Title, commandList(cmd, func(c *cobra.Command) bool { return c.GroupID == group.ID }))
	}
	others := "Commands"
	if len(cmd.Groups()) > 0 {
		others = "Other commands"
	}
	writeSection(text, others, commandList(cmd, func(c *cobra.Command) bool { return c.GroupID == "" && c.IsAvailableCommand() }))
	writeSection(text, "Topics for 'rcm help TOPIC'", commandList(cmd, (*cobra.Command).IsAdditionalHelpTopicCommand))

	own := pflag.NewFlagSet(cmd.Name(), pflag.ContinueOnError)
	own.AddFlagSet(cmd.LocalFlags())
	if parent := cmd.Parent(); parent != nil && parent.HasParent() {
		own.AddFlagSet(parent.PersistentFlags())
	}
	writeSection(text, "Flags", flagUsages(own, ""))
	writeSection(text, sectionMove, flagUsages(own, sectionMove))
	writeSection(text, sectionRisks, flagUsages(own, sectionRisks))
	writeSection(text, sectionSource, flagUsages(own, sectionSource))
}

func writeSection(text *strings.Builder, title, body string) {
	if body != "" {
		fmt.Fprintf(text, "%s:\n%s\n\n", title, strings.TrimRight(body, "\n"))
	}
}

func commandList(parent *cobra.Command, keep func(*cobra.Command) bool) string {
	var list strings.Builder
	for _, command := range parent.Commands() {
		if keep(command) {
			fmt.Fprintf(&list, "  %-12s %s\n", command.Name(), command.Short)
		}
	}
	return list.String()
}

func newConnectingTopic(flags *pflag.FlagSet) *cobra.Command {
	return &cobra.Command{
		Use:   connectingTopic,
		Short: "Reach a cluster: addresses, passwords, TLS and NAT",
		Long: `ADDR is any node of the cluster: host:port, redis://[user:password@]host:port,
the same with rediss:// for TLS, or several of these with commas between them.
The port is 6379 unless given, and :port is on this machine. Azure's
host:port,password=...,ssl=True works too. @NAME is a saved 'rcm profile'.

The password is taken from the flags, the URL, the profile, VALKEYCLI_AUTH or
REDISCLI_AUTH, in that order. It is used for every node.

` + sectionConnection + ":\n" + flagUsages(flags, sectionConnection),
	}
}

// refuseUnknownTopics makes "help WORD" and "WORD --help" fail for an unknown word, where cobra
// prints its parent's help and succeeds.
func (a *app) refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = func(_ *cobra.Command, words []string) error {
			topic, rest, _ := root.Find(words) // the words that name nothing are left over
			if len(rest) == 0 || !topic.HasSubCommands() {
				return nil
			}
			return usagef("there is no help on %.40q; %s", rest[0], suggest(commandsLike(topic, rest[0]), topic.CommandPath()+" --help"))
		}
	}
	writeHelp := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
			a.helpErr = subcommandsOnly(cmd, words)
			return
		}
		writeHelp(cmd, args)
	})
}
