// Package usage reads a command line as its writer meant it, or says what is wrong with it. It has
// the types of flag values, the checks that cobra lacks, suggestions for a mistyped word, and the help.
package usage

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Error is a mistake in the command line.
type Error struct{ Err error }

func (e Error) Error() string { return e.Err.Error() }
func (e Error) Unwrap() error { return e.Err }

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
