// Package usage checks a command line, and says what is wrong with it. It has
// the types of flag values, the checks that cobra lacks, suggestions for a mistyped word, and the help.
package usage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Error is a mistake in the command line.
type Error struct{ error }

func (e Error) Unwrap() error { return e.error }

// Errorf returns an [Error].
func Errorf(format string, args ...any) error { return Error{fmt.Errorf(format, args...)} }

// Wrap makes err an [Error], unless it is nil.
func Wrap(err error) error {
	if err == nil {
		return nil
	}
	return Error{err}
}

// CommandName returns "check" or "config set", and "" for the root.
func CommandName(cmd *cobra.Command) string {
	return strings.TrimSpace(strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()))
}

// ArgumentNames returns the words of a command's usage line after its name, such as ADDR and KEY....
func ArgumentNames(cmd *cobra.Command) []string { return strings.Fields(cmd.Use)[1:] }

// IsOption reports whether a word is written as a flag.
func IsOption(word string) bool { return strings.HasPrefix(word, "-") }

// FindFlag returns the command's flag that is written "--name" or "-n", or nil.
func FindFlag(command *cobra.Command, option string) *pflag.Flag {
	if name, long := strings.CutPrefix(option, "--"); long {
		return command.Flag(name)
	}
	if len(option) != 2 || !IsOption(option) {
		return nil
	}
	return cmp.Or(command.Flags().ShorthandLookup(option[1:]), command.Root().PersistentFlags().ShorthandLookup(option[1:]))
}

// NeedsValue reports whether an option is a flag of the command that takes a value.
func NeedsValue(command *cobra.Command, option string) bool {
	flag := FindFlag(command, option)
	return flag != nil && flag.NoOptDefVal == ""
}

// otherNames are what other tools call rcm's commands.
var otherNames = map[string]string{
	"add-node":       "add join meet addnode add-replica replicate",
	"apply":          "scale resize converge",
	"backup":         "dump export save snapshot",
	"call":           "exec run cmd broadcast",
	"check":          "status health doctor verify validate",
	"create":         "init bootstrap new setup",
	"del-node":       "remove-node delete-node rm-node remove delete rm forget drain",
	"diff":           "compare cmp",
	"evacuate":       "drain cordon",
	"failover":       "promote switchover",
	"fix":            "repair heal recover",
	"import":         "migrate sync copy",
	"info":           "status nodes slots shards list ls show describe topology",
	"keys":           "scan bigkeys hotkeys memkeys",
	"locate":         "keyslot where find",
	"profile":        "context",
	"profile list":   "ls show",
	"profile remove": "rm delete del",
	"rebalance":      "balance",
	"reshard":        "move migrate",
	"restart":        "upgrade reboot",
	"sandbox down":   "stop destroy",
	"sandbox up":     "start create",
	"top":            "stat stats monitor watch",
}

// otherFlagNames does the same for flags. Each is offered only where the command has it.
var otherFlagNames = map[string]string{
	"dry-run": "simulate plan noop",
	"json":    "format output",
	"match":   "pattern include",
	"pass":    "password auth",
	"replica": "slave",
	"tls":     "ssl",
	"user":    "username",
	"yes":     "force assume-yes no-confirm",
}

// Nearest returns the names that a mistyped word could stand for.
func Nearest(typed string, names []string) []string {
	// cobra exports its measure of spelling only for commands.
	parent := &cobra.Command{SuggestionsMinimumDistance: min(2, len(typed)/2)}
	for _, name := range names {
		parent.AddCommand(&cobra.Command{Use: name, Run: func(*cobra.Command, []string) {}})
	}
	const most = 3
	if near := parent.SuggestionsFor(typed); len(near) <= most {
		return near
	}
	return nil
}

// CommandsLike returns the subcommands that a mistyped word could stand for.
func CommandsLike(parent *cobra.Command, typed string) []string {
	names := list.Map(list.Filter(parent.Commands(), func(c *cobra.Command) bool { return !c.Hidden }), (*cobra.Command).Name)
	return namesLike(typed, names, func(name string) string { return otherNames[strings.TrimSpace(CommandName(parent)+" "+name)] })
}

func flagsLike(cmd *cobra.Command, typed string) []string {
	var names []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			names = append(names, flag.Name)
		}
	})
	return list.Map(namesLike(typed, names, func(name string) string { return otherFlagNames[name] }), func(name string) string { return "--" + name })
}

// namesLike prefers the names that other tools call by the typed word to those with a similar spelling.
func namesLike(typed string, names []string, othersOf func(name string) string) []string {
	if meant := list.Filter(names, func(name string) bool { return slices.Contains(strings.Fields(othersOf(name)), strings.ToLower(typed)) }); meant != nil {
		return meant
	}
	return Nearest(typed, names)
}

// Suggest offers the names or, without any, the help.
func Suggest(names []string, help string) string {
	if len(names) == 0 {
		return "see '" + help + "'"
	}
	return "did you mean " + strings.Join(names, " or ") + "?"
}

// SubcommandsOnly refuses any argument, as a mistyped subcommand.
func SubcommandsOnly(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	return Errorf("unknown command %.40q; %s", args[0], Suggest(CommandsLike(cmd, args[0]), cmd.CommandPath()+" --help"))
}

// ExplainFlagError rewords pflag's errors, which quote whole words and so could show a password.
func ExplainFlagError(cmd *cobra.Command, err error) error {
	// After a mistyped command all its flags are unknown too, so report the command.
	if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
		return SubcommandsOnly(cmd, words)
	}
	help := cmd.CommandPath() + " --help"
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		switch name := unknown.GetSpecifiedName(); {
		case slices.Contains([]string{"p", "port", "host", "u"}, name) && strings.Contains(cmd.Use, "ADDR"):
			return Errorf("there is no flag for the address; give it as ADDR: %s", cmd.UseLine())
		case unknown.GetSpecifiedShortnames() != "":
			return Errorf("unknown flag -%s; see '%s'", name, help)
		default:
			name, _, _ = strings.Cut(name, " ") // a flag and its value, quoted as one word
			return Errorf("unknown flag --%.40s; %s", name, Suggest(flagsLike(cmd, name), help))
		}
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		flag := invalid.GetFlag()
		if flag.Value.Type() == "bool" { // such as --askpass=SECRET
			return Errorf("--%s takes no value but true or false", flag.Name)
		}
		return Errorf("--%s %.60q: %w", flag.Name, invalid.GetValue(), invalid.Unwrap())
	}
	if _, ok := errors.AsType[*pflag.InvalidSyntaxError](err); ok {
		return Errorf("a flag is malformed; write --NAME or --NAME=VALUE, and see '%s'", help)
	}
	return Errorf("%w; see '%s'", err, help)
}

// The headings under which the help lists flags.
const (
	SectionConnection = "Connection flags"
	SectionSource     = "Flags for logging in to the source"
	SectionMove       = "Flags for moving slots"
	SectionRisks      = "Flags that accept a risk"
)

const (
	helpWidth   = 80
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
