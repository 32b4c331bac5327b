package usage

import (
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var (
	namedLogin = regexp.MustCompile(`(?is)://.*[@?]|(^|[,;?&\s])(password|pwd)\s*=`)
	busPort    = regexp.MustCompile(`(^|,)([\w.:\[\]%-]+:\d+)@\d+\b`)
)

// HoldsLogin reports whether text looks like an address with a password: a URL, a
// connection string, or "user:password@host".
func HoldsLogin(text string) bool {
	bare := busPort.ReplaceAllString(text, "$1$2")
	return namedLogin.MatchString(text) || strings.Contains(bare, "@") && strings.Contains(bare, ":")
}

// RefuseStrayLogins stops a command line that has a login where none is read. It runs
// before anything else can quote that word, as errors about flags, nodes and files do.
func RefuseStrayLogins(root *cobra.Command, args []string) error {
	if len(args) > 0 && strings.HasPrefix(args[0], cobra.ShellCompRequestCmd) {
		return nil
	}
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd(args...)
	cmd, words, _ := root.Find(args) // running it reports a mistake
	names := ArgumentNames(cmd)
	for position, flagsEnded := 0, false; len(words) > 0; words = words[1:] {
		place, kind, value := "an argument", "", words[0]
		option, joined, isJoined := strings.Cut(value, "=")
		switch flag := FindFlag(cmd, option); {
		case position > 0 && cmd.HasSubCommands():
			return nil // only the unknown command is quoted
		case flagsEnded || !IsOption(value):
			if len(names) > 0 {
				place = strings.Trim(names[min(position, len(names)-1)], "[].")
			}
			kind, position = place, position+1
		case value == "--":
			flagsEnded = true
		case flag == nil && strings.HasPrefix(option, "--") && option != "--help" && !HoldsLogin(option):
			return nil // parsing ends at an unknown flag, and quotes only its name
		case flag == nil && attachedAt(cmd, value) > 0: // -aPASSWORD, -qaPASSWORD
			at := attachedAt(cmd, value)
			flag, joined, isJoined = FindFlag(cmd, "-"+value[at:at+1]), value[at+1:], at+1 < len(value)
			fallthrough
		case flag != nil:
			if value = joined; !isJoined && flag.NoOptDefVal == "" && len(words) > 1 {
				value, words = words[1], words[1:]
			}
			kind, _ = pflag.UnquoteUsage(flag)
			place = "--" + flag.Name
		}
		if isStrayLogin(kind, value) {
			return Errorf("%s looks like an address with a password, which does not belong there; see '%s --help'", place, cmd.CommandPath())
		}
	}
	return nil
}

// attachedAt returns the index of the first flag in a group of short ones that takes a value, or 0.
func attachedAt(cmd *cobra.Command, group string) int {
	for i := 1; i < len(group) && FindFlag(cmd, "-"+group[i:i+1]) != nil; i++ {
		if NeedsValue(cmd, "-"+group[i:i+1]) {
			return i
		}
	}
	return 0
}

// isStrayLogin takes the name that the help gives a value.
func isStrayLogin(kind, value string) bool {
	switch {
	case slices.Contains([]string{"ADDR", "NEW", "SOURCE", "PASSWORD", "COMMAND", "KEY", "PATTERN", "NAME=VALUE"}, kind):
		return false
	case slices.Contains([]string{"FILE", "DIR", "PATH", "USER", "NAME"}, kind): // these may have both "@" and ":"
		return namedLogin.MatchString(value)
	}
	return HoldsLogin(value)
}
