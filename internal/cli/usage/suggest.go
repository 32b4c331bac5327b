package usage

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// otherNames are what other tools call rcm's commands.
var otherNames = map[string]string{
	"add-node":       "add join meet addnode add-replica replicate",
	"backup":         "dump export save snapshot",
	"call":           "exec run cmd broadcast",
	"check":          "status health doctor verify validate",
	"create":         "init bootstrap new setup",
	"del-node":       "remove-node delete-node rm-node remove delete rm forget drain",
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
	var names, meant []string
	for _, command := range parent.Commands() {
		if !command.Hidden {
			names = append(names, command.Name())
		}
		if slices.Contains(strings.Fields(otherNames[CommandName(command)]), strings.ToLower(typed)) {
			meant = append(meant, command.Name())
		}
	}
	if meant != nil {
		return meant
	}
	return Nearest(typed, names)
}

func flagsLike(cmd *cobra.Command, typed string) []string {
	var names, meant []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			names = append(names, flag.Name)
		}
		if slices.Contains(strings.Fields(otherFlagNames[flag.Name]), strings.ToLower(typed)) {
			meant = append(meant, flag.Name)
		}
	})
	if meant == nil {
		meant = Nearest(typed, names)
	}
	for i, name := range meant {
		meant[i] = "--" + name
	}
	return meant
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

// ExplainFlagError words pflag's errors again. Its own quote whole words, with any password in them.
func ExplainFlagError(cmd *cobra.Command, err error) error {
	// The flags of a mistyped command are unknown too, which is not the mistake.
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
		name, cause := invalid.GetFlag().Name, invalid.Unwrap()
		if invalid.GetFlag().Value.Type() == "bool" { // such as --askpass=SECRET
			return Errorf("--%s takes no value but true or false", name)
		}
		if syntax, ok := errors.AsType[*strconv.NumError](cause); ok {
			cause = syntax.Err
		}
		return Errorf("--%s %.60q: %w", name, invalid.GetValue(), cause)
	}
	if _, ok := errors.AsType[*pflag.InvalidSyntaxError](err); ok {
		return Errorf("a flag is malformed; write --NAME or --NAME=VALUE, and see '%s'", help)
	}
	return Errorf("%w; see '%s'", err, help)
}
