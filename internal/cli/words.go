package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// selectors are the flags that say what a command acts on. Elsewhere the last of two values
// wins, but here that would change something unmeant.
var selectors = []string{"db", "exec", "for", "from", "from-twemproxy", "master-id", "match", "new-password-file", "pool", "slot-range", "to", "type"}

// neverEmpty are the flags whose default would be a harmful guess at an unset shell variable.
var neverEmpty = []string{"for", "match", "type"}

// checkWords refuses the lines that pflag would take in a way that nobody means.
func checkWords(cmd *cobra.Command, words []string) error {
	values := map[string]string{}
	for i := 0; i < len(words) && words[i] != "--"; i++ {
		option, value, joined := strings.Cut(words[i], "=")
		// -atomic would be the password "tomic". call passes such words on to the server.
		if len(option) > 2 && option[0] == '-' && cmd.Flag(option[1:]) != nil && cmd.Name() != "call" {
			return usagef("%s has one dash; did you mean -%[1]s?", option)
		}
		flag := findFlag(cmd, option)
		if flag == nil || flag.NoOptDefVal != "" || !joined && i+1 == len(words) {
			continue
		}
		if !joined {
			i++
			value = words[i]
			if next, _, _ := strings.Cut(value, "="); findFlag(cmd, next) != nil {
				return usagef("%s lacks its value, and would take %s for it; if that is meant, join the two with =", option, next)
			}
		}
		if !slices.Contains(selectors, flag.Name) {
			continue
		}
		if value == "" && slices.Contains(neverEmpty, flag.Name) {
			return usagef("--%s is empty, as from a shell variable that is not set; give a value, or leave the flag out", flag.Name)
		}
		if earlier, twice := values[flag.Name]; twice && earlier != value && flag.Value.Type() != "stringSlice" {
			return usagef("--%s is given twice, and takes one value", flag.Name)
		}
		values[flag.Name] = value
	}
	return nil
}

// argsAsInUse checks the number of arguments against the command's Use line, in
// which a last word such as "KEY..." stands for one or more, and one in square brackets is optional.
func argsAsInUse(cmd *cobra.Command, args []string) error {
	names := strings.Fields(cmd.Use)[1:]
	switch {
	case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
		return usagef("%s is missing; usage: %s", strings.TrimSuffix(names[len(args)], "..."), cmd.UseLine())
	case len(args) > len(names) && !strings.HasSuffix(strings.TrimSuffix(cmd.Use, "]"), "..."):
		return usagef("too many arguments; usage: %s", cmd.UseLine())
	}
	return nil
}
