package usage

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// The headings under which the help lists flags.
const (
	SectionConnection = "Connection flags"
	SectionSource     = "Flags for logging in to the source"
	SectionMove       = "Flags for moving slots"
	SectionRisks      = "Flags that accept a risk"
)

const (
	helpWidth = 80
	// flagSection is the annotation that lists a flag under a heading of its own.
	flagSection = "section"
)

// InSection annotates the flags that register adds.
func InSection(flags *pflag.FlagSet, section string, register func(*pflag.FlagSet)) {
	added := pflag.NewFlagSet(section, pflag.ContinueOnError)
	added.SortFlags = false
	register(added)
	added.VisitAll(func(flag *pflag.Flag) {
		flag.Annotations = map[string][]string{flagSection: {section}}
		flags.AddFlag(flag)
	})
}

// FlagUsages lists the flags of one section, or those of none.
func FlagUsages(flags *pflag.FlagSet, section string) string {
	listed := pflag.NewFlagSet(section, pflag.ContinueOnError)
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "help" && strings.Join(flag.Annotations[flagSection], "") == section {
			listed.AddFlag(flag)
		}
	})
	return listed.FlagUsagesWrapped(helpWidth)
}

// Write prints the part of a command's help that follows its description. The many connection flags
// have a page of their own, so that the command's own flags are easy to find.
func Write(cmd *cobra.Command) error {
	var text strings.Builder
	WriteOwn(&text, cmd)
	if cmd.HasParent() {
		writeSection(&text, "Global flags", FlagUsages(cmd.Root().PersistentFlags(), ""))
	}
	text.WriteString("For passwords, TLS and NAT, see 'rcm help connecting'.\n")
	_, err := io.WriteString(cmd.OutOrStdout(), text.String())
	return err
}

// WriteOwn is [Write] without what all commands share.
func WriteOwn(text *strings.Builder, cmd *cobra.Command) {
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
	for _, section := range []string{"", SectionMove, SectionRisks, SectionSource} {
		writeSection(text, cmp.Or(section, "Flags"), FlagUsages(own, section))
	}
}

func writeSection(text *strings.Builder, title, body string) {
	if body != "" {
		fmt.Fprintf(text, "%s:\n%s\n\n", title, strings.TrimRight(body, "\n"))
	}
}

func commandList(parent *cobra.Command, keep func(*cobra.Command) bool) string {
	line := func(command *cobra.Command) string { return fmt.Sprintf("  %-12s %s\n", command.Name(), command.Short) }
	return strings.Join(list.Map(list.Filter(parent.Commands(), keep), line), "")
}

// Execute runs a command line. Unlike cobra, it fails "help WORD" and "WORD --help" for an unknown word.
func Execute(ctx context.Context, root *cobra.Command, args []string) (*cobra.Command, error) {
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = func(_ *cobra.Command, words []string) error {
			topic, rest, _ := root.Find(words) // the words that name nothing are left over
			if len(rest) == 0 || !topic.HasSubCommands() {
				return nil
			}
			return Errorf("there is no help on %.40q; %s", rest[0], Suggest(CommandsLike(topic, rest[0]), topic.CommandPath()+" --help"))
		}
	}
	var helpErr error // a help function cannot return one
	writeHelp := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
			helpErr = SubcommandsOnly(cmd, words)
			return
		}
		writeHelp(cmd, args)
	})
	root.SetArgs(args)
	command, err := root.ExecuteContextC(ctx)
	return command, cmp.Or(err, helpErr)
}
