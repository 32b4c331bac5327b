package advice

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/kballard/go-shellquote"
)

// Command is a command line that rcm advises.
type Command struct {
	// Program is empty for rcm itself.
	Program string
	// Name is the subcommand, such as "fix" or "config set".
	Name string
	// Newcomer is the NEW that add-node takes before the cluster.
	Newcomer string
	// Cluster is the ADDR argument: one address, or several with commas between them.
	Cluster string
	Args    []string
}

// Run returns a command of rcm's for the cluster at an address.
func Run(name string, cluster fmt.Stringer, args ...string) Command {
	return Command{Name: name, Cluster: cluster.String(), Args: args}
}

// AddNode returns the command that adds a server to the cluster at an address.
func AddNode(newcomer string, cluster fmt.Stringer, args ...string) Command {
	return Command{Name: "add-node", Newcomer: newcomer, Cluster: cluster.String(), Args: args}
}

// AddReplica returns the command that gives a master a replica, which the user has yet to name.
func AddReplica(cluster, master fmt.Stringer) Command {
	return AddNode("NEW", cluster, "--replica", "--master-id", master.String())
}

// IsZero reports whether there is no command.
func (c Command) IsZero() bool { return c.Program == "" && c.Name == "" }

// Text implements [Texter].
func (c Command) Text() Text { return Text{{Command: c}} }

// Spelled returns the same command as a program and its arguments.
func (c Command) Spelled() Command {
	words := slices.DeleteFunc(append(strings.Fields(c.Name), c.Newcomer, c.Cluster), func(word string) bool { return word == "" })
	return Command{Program: cmp.Or(c.Program, "rcm"), Args: append(words, c.Args...)}
}

// String returns the line for a shell, with each word quoted as it needs.
func (c Command) String() string {
	c = c.Spelled()
	words := append([]string{c.Program}, c.Args...)
	for i, word := range words {
		words[i] = quote(word)
	}
	return strings.Join(words, " ")
}

// quote writes a word that cannot be printed as $'\xHH', so that it stays the same word when it is shown.
func quote(word string) string {
	if utf8.ValidString(word) && !strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsPrint(r) }) && !strings.HasPrefix(word, "#") {
		return shellquote.Join(word)
	}
	var quoted strings.Builder
	for _, b := range []byte(word) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			fmt.Fprintf(&quoted, `\x%02x`, b)
		} else {
			quoted.WriteByte(b)
		}
	}
	return "$'" + quoted.String() + "'"
}
