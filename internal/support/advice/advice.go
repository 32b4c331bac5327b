// Package advice keeps the commands and line breaks of a message apart from its prose, until the
// message is shown. The console can then complete each command with the user's flags, keep it on
// one line, and escape everything else, newlines included.
//
// Put a command after a colon and without quotes, and follow it only with "; " or the message's end.
package advice

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/kballard/go-shellquote"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// Text is a message.
type Text []Part

// Part is prose, a command or a line break.
type Part struct {
	Prose   string
	Command Command
	Break   bool
}

// Texter is a value, such as an error, whose message has commands or several lines.
type Texter interface{ Text() Text }

// Text implements [Texter].
func (t Text) Text() Text { return t }

func (t Text) String() string {
	var plain strings.Builder
	for _, part := range t {
		switch {
		case part.Break:
			plain.WriteByte('\n')
		case part.Command.IsZero():
			plain.WriteString(part.Prose)
		default:
			plain.WriteString(part.Command.String())
		}
	}
	return plain.String()
}

// MarshalText makes it a string in JSON.
func (t Text) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// Commands returns the commands of the message, in order.
func (t Text) Commands() (commands []Command) {
	for _, part := range t {
		if !part.Command.IsZero() {
			commands = append(commands, part.Command)
		}
	}
	return commands
}

// Textf is [fmt.Sprintf] that keeps the commands and lines of its arguments.
func Textf(format string, args ...any) Text { return splice(fmt.Sprintf(format, args...), args) }

// Errorf is [fmt.Errorf] that keeps the commands and lines of its arguments. It is not needed to
// wrap an error that has some, since [Of] finds those.
func Errorf(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	return splice(err.Error(), args).Err(err)
}

// Lines puts each text on a line of its own.
func Lines(lines ...Text) (joined Text) {
	for i, line := range lines {
		if i > 0 {
			joined = append(joined, Part{Break: true})
		}
		joined = append(joined, line...)
	}
	return joined
}

// List puts each item on an indented line below a heading.
func List[Item any](heading string, items []Item) Text {
	lines := list.Map(items, func(item Item) Text { return Textf("  %v", item) })
	return Lines(append([]Text{{{Prose: heading}}}, lines...)...)
}

// Err returns an error with this message. Its cause may be nil.
func (t Text) Err(cause error) error { return &textError{t, cause} }

type textError struct {
	text  Text
	cause error
}

func (e *textError) Error() string { return e.text.String() }
func (e *textError) Text() Text    { return e.text }
func (e *textError) Unwrap() error { return e.cause }

// Of returns an error's message, with the commands and lines of the errors that it wraps.
func Of(err error) Text {
	if texter, ok := err.(Texter); ok {
		return texter.Text()
	}
	causes := []error{errors.Unwrap(err)}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		causes = joined.Unwrap()
	}
	lines := list.Map(list.Filter(causes, func(cause error) bool { return cause != nil }), Of)
	if joined := Lines(lines...); joined.String() == err.Error() { // as errors.Join makes it
		return joined
	}
	return splice(err.Error(), lines)
}

// splice puts the values back into the string that they were formatted into.
func splice[Value any](formatted string, values []Value) Text {
	var texts []Text
	for _, value := range values {
		switch value := any(value).(type) {
		case Texter:
			texts = append(texts, value.Text())
		case error:
			texts = append(texts, Of(value))
		}
	}
	texts = slices.DeleteFunc(texts, func(text Text) bool { return text.String() == "" })
	// One command may be the start of another.
	slices.SortFunc(texts, func(a, b Text) int { return cmp.Compare(len(b.String()), len(a.String())) })
	return split(formatted, texts)
}

func split(formatted string, texts []Text) (parts Text) {
	switch {
	case formatted == "":
		return nil
	case len(texts) == 0:
		return Text{{Prose: formatted}}
	}
	for i, between := range strings.Split(formatted, texts[0].String()) {
		if i > 0 {
			parts = append(parts, texts[0]...)
		}
		parts = append(parts, split(between, texts[1:])...)
	}
	return parts
}

// Command is a command line that rcm advises.
type Command struct {
	// Program is empty for rcm itself.
	Program string
	Name    string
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
	return strings.Join(list.Map(append([]string{c.Program}, c.Args...), quote), " ")
}

// quote writes a word that cannot be printed as $'\xHH', so that it stays the same word when it is shown.
func quote(word string) string {
	if utf8.ValidString(word) && !strings.ContainsFunc(word, func(r rune) bool { return !unicode.IsPrint(r) }) && !strings.HasPrefix(word, "#") {
		return shellquote.Join(word)
	}
	return "$'" + phrase.Hex(word, `'\`) + "'"
}

// Level is how much a notice matters.
type Level int

// The levels.
const (
	Info Level = iota
	Warning
	Alert
)
