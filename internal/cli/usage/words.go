package usage

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// selectors are the flags that say what a command acts on. Elsewhere the last of two values
// wins, but here that would change something unmeant.
var selectors = []string{"db", "exec", "for", "from", "from-twemproxy", "master-id", "match", "new-password-file", "pool", "slot-range", "to", "type"}

// neverEmpty are the flags whose default would be a harmful guess at an unset shell variable.
var neverEmpty = []string{"for", "match", "type"}

// CheckWords refuses the lines that pflag would take in a way that nobody means.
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
		if earlier, twice := values[flag.Name]; twice && earlier != value && flag.Value.Type() != "stringSlice" {
			return Errorf("--%s is given twice, and takes one value", flag.Name)
		}
		values[flag.Name] = value
	}
	return nil
}

// ArgsAsInUse checks the number of arguments against the command's Use line, in
// which a last word such as "KEY..." stands for one or more, and one in square brackets is optional.
// It also refuses flags that exclude each other.
func ArgsAsInUse(cmd *cobra.Command, args []string) error {
	names := ArgumentNames(cmd)
	switch {
	case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
		return Errorf("%s is missing; usage: %s", strings.TrimSuffix(names[len(args)], "..."), cmd.UseLine())
	case len(args) > len(names) && !strings.HasSuffix(strings.TrimSuffix(cmd.Use, "]"), "..."):
		return Errorf("too many arguments; usage: %s", cmd.UseLine())
	}
	return checkExclusive(cmd.Flags())
}

// exclusive are the pairs of flags that no command takes together.
var exclusive = [][2]string{
	{"biggest", "hottest"},
	{"copy", "move"},
	{"from", "from-twemproxy"},
	{"only-masters", "only-replicas"},
	{"replace", "skip-existing"},
	{"save", "no-save"},
	{"sentinel-pass", "sentinel-password-file"},
	{"slots", "slot-range"},
}

func checkExclusive(flags *pflag.FlagSet) error {
	isSet := func(name string) bool {
		flag := flags.Lookup(name)
		return flag != nil && flag.Value.String() != flag.DefValue
	}
	for _, pair := range exclusive {
		if isSet(pair[0]) && isSet(pair[1]) {
			return Errorf("--%s and --%s exclude each other", pair[0], pair[1])
		}
	}
	return nil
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
