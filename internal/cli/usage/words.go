package usage

import (
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// selectors say what a command acts on. Other flags take their last value, which here could change the wrong thing.
var selectors = []string{"db", "exclude", "exec", "for", "from", "from-twemproxy", "master-id", "match", "new-password-file", "node", "plan", "pool", "slot-range", "to", "type", "via"}

// neverEmpty are the flags for which an unset shell variable must not select the default.
var neverEmpty = []string{"exclude", "for", "match", "node", "plan", "type", "via"}

// CheckWords refuses the command lines that pflag would silently misread.
func CheckWords(cmd *cobra.Command, words []string) error {
	values := map[string]string{}
	for i := 0; i < len(words) && words[i] != "--"; i++ {
		option, value, joined := strings.Cut(words[i], "=")
		// -atomic would be the password "tomic". call passes such words on to the server.
		if len(option) > 2 && option[0] == '-' && cmd.Flag(option[1:]) != nil && cmd.Name() != "call" {
			return Errorf("%s has one dash; did you mean -%[1]s?", option)
		}
		flag := FindFlag(cmd, option)
		if flag == nil || flag.NoOptDefVal != "" || !joined && i+1 == len(words) {
			continue
		}
		if !joined {
			i++
			value = words[i]
			if next, _, _ := strings.Cut(value, "="); FindFlag(cmd, next) != nil {
				return Errorf("%s lacks its value, and would take %s for it; if that is meant, join the two with =", option, next)
			}
		}
		if !slices.Contains(selectors, flag.Name) {
			continue
		}
		if value == "" && slices.Contains(neverEmpty, flag.Name) {
			return Errorf("--%s is empty, as from a shell variable that is not set; give a value, or leave the flag out", flag.Name)
		}
		repeatable := slices.Contains([]string{"stringSlice", "stringArray"}, flag.Value.Type())
		if earlier, twice := values[flag.Name]; twice && earlier != value && !repeatable {
			return Errorf("--%s is given twice, and takes one value", flag.Name)
		}
		values[flag.Name] = value
	}
	return nil
}

// ArgsAsInUse checks the number of arguments against the command's Use line, in which "KEY..." is one or
// more and "[KEY]" is optional. It also refuses flags that exclude each other.
func ArgsAsInUse(cmd *cobra.Command, args []string) error {
	names := ArgumentNames(cmd)
	switch {
	case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
		return Errorf("%s is missing; usage: %s", strings.TrimSuffix(names[len(args)], "..."), cmd.UseLine())
	case len(args) > len(names) && !strings.HasSuffix(strings.TrimSuffix(cmd.Use, "]"), "..."):
		return Errorf("too many arguments; usage: %s", cmd.UseLine())
	}
	isSet := func(name string) bool {
		flag := cmd.Flags().Lookup(name)
		return flag != nil && flag.Value.String() != flag.DefValue
	}
	if pair, found := list.Find(exclusive, func(pair [2]string) bool { return isSet(pair[0]) && isSet(pair[1]) }); found {
		return Errorf("--%s and --%s exclude each other", pair[0], pair[1])
	}
	return nil
}

var exclusive = [][2]string{
	{"biggest", "by-prefix"},
	{"biggest", "delete"},
	{"biggest", "hottest"},
	{"by-prefix", "delete"},
	{"by-prefix", "hottest"},
	{"copy", "move"},
	{"delete", "hottest"},
	{"from", "from-twemproxy"},
	{"only-masters", "only-replicas"},
	{"replace", "skip-existing"},
	{"save", "no-save"},
	{"sentinel-pass", "sentinel-password-file"},
	{"slots", "slot-range"},
}

// ParseFlagsAmong parses the flags among words, and returns the other words. A
// word with one dash is a flag only if it is exactly a known letter. One with
// two always is, so that a mistyped --only-masters never runs on every node.
func ParseFlagsAmong(cmd *cobra.Command, words []string) ([]string, error) {
	if cmd.ArgsLenAtDash() == 0 {
		return words, nil
	}
	var flags, others []string
	for len(words) > 0 && words[0] != "--" {
		word, taken := words[0], 1
		if strings.HasPrefix(word, "--") || FindFlag(cmd, word) != nil && !strings.ContainsAny(word, "0123456789") {
			if NeedsValue(cmd, word) {
				taken = min(2, len(words))
			}
			flags = append(flags, words[:taken]...)
		} else {
			others = append(others, word)
		}
		words = words[taken:]
	}
	if err := cmd.Flags().Parse(flags); err != nil {
		return nil, Errorf(`%w; to pass such a word to the nodes, put "--" before the command`, err)
	}
	return append(others, words[min(1, len(words)):]...), nil
}

var (
	namedLogin = regexp.MustCompile(`(?is)://.*[@?]|(^|[,;?&\s])(password|pwd)\s*=`)
	busPort    = regexp.MustCompile(`(^|,)([\w.:\[\]%-]+:\d+)@\d+\b`)
)

// HoldsLogin reports whether text looks like a URL, a connection string or "user:password@host".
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
	cmd, words, _ := root.Find(args) // Execute reports an unknown command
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

// isStrayLogin judges a value by its kind, which is its name in the help, such as ADDR or FILE.
func isStrayLogin(kind, value string) bool {
	switch {
	case slices.Contains([]string{"ADDR", "SERVER", "NEW", "SOURCE", "A", "B", "PASSWORD", "COMMAND", "KEY", "PATTERN", "NAME=VALUE"}, kind):
		return false
	case slices.Contains([]string{"FILE", "DIR", "PATH", "USER", "NAME"}, kind): // these may have both "@" and ":"
		return namedLogin.MatchString(value)
	}
	return HoldsLogin(value)
}
