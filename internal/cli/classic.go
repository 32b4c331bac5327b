package cli

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// translator turns a command line of redis-cli into one of rcm's plain
// commands, with a [policy]. The rest of the classic spelling is text, which ui renders.
type translator struct {
	root      *cobra.Command // only read, to know the plain flags
	getenv    func(string) string
	readStdin func() ([]byte, error) // for -x and -X
}

// translation is a plain command line.
type translation struct {
	args    []string
	classic bool // for the console
	policy  policy
	ignored int // words that redis-cli skips, because its arguments had ended
}

// classicLine is a command line of redis-cli, taken apart.
type classicLine struct {
	command   classicCommand
	plain     *cobra.Command
	arguments []string
	flags     []string // in the plain spelling
	ignored   int
	stdinLast bool   // -x
	stdinTag  string // -X
	instead   []string
}

func (t translator) translate(args []string) (translation, error) {
	at := t.findCluster(args)
	if at < 0 {
		plain, err := t.respell(args)
		return translation{args: plain}, err
	}
	line, err := t.parse(args, at)
	if err != nil || line.instead != nil {
		return translation{args: line.instead, classic: true}, err
	}
	if err := line.fillFromStdin(t.readStdin); err != nil {
		return translation{classic: true}, err
	}
	line.applyDefaults(t.getenv)
	return translation{slices.Concat([]string{line.command.name}, line.flags, []string{"--"}, line.arguments), true, redisCLIPolicy(), line.ignored}, nil
}

// findCluster returns the index of --cluster, which only options may precede, or -1.
func (t translator) findCluster(args []string) int {
	for i := 0; i < len(args) && isOption(args[i]) && args[i] != "--"; i++ {
		if args[i] == "--cluster" {
			return i
		}
		flag, _ := findClassicFlag(args[i])
		if _, takesValue := redisCLIOption(args[i]); takesValue || flag.value != "" || needsValue(t.root, args[i]) {
			i++
		}
		for flag.plain == "weight" && i+1 < len(args) && isWeight(args[i+1]) {
			i++
		}
	}
	return -1
}

func (t translator) parse(args []string, at int) (classicLine, error) {
	if at == len(args)-1 {
		return classicLine{}, usagef("--cluster needs a subcommand; see 'rcm --cluster help'")
	}
	name := args[at+1]
	if name == "help" || name == "--help" {
		return classicLine{instead: []string{"help", classicTopic}}, nil
	}
	command, known := findClassicCommand(name)
	if !known && holdsLogin(name) {
		return classicLine{}, usagef("--cluster needs a subcommand before the address; see 'rcm --cluster help'")
	}
	if !known {
		near := slices.DeleteFunc(commandsLike(t.root, name), func(name string) bool {
			_, known := findClassicCommand(name)
			return !known
		})
		return classicLine{}, usagef("Unknown --cluster subcommand %.40q; %s", name, suggest(near, "rcm --cluster help"))
	}
	line := classicLine{command: command}
	line.plain, _, _ = t.root.Find([]string{name}) // running it reports a missing one

	for rest := slices.Concat(args[:at], args[at+2:]); len(rest) > 0; {
		var err error
		switch words := leading(rest, func(word string) bool { return !isOption(word) }); {
		case len(words) == 0:
			rest, err = line.takeOption(rest[0], rest[1:])
		case line.arguments == nil:
			line.arguments, rest = slices.Clone(words), rest[len(words):]
		default:
			line.ignored, rest = line.ignored+len(words), rest[len(words):]
		}
		if err != nil {
			return classicLine{}, err
		}
	}
	return line, nil
}

// takeOption returns the words after the option's values.
func (l *classicLine) takeOption(option string, rest []string) ([]string, error) {
	if flag, ok := findClassicFlag(option); ok {
		plain, rest, err := flag.take(option, rest)
		if slices.Contains(l.command.flags, flag.plain) {
			l.flags = append(l.flags, plain...)
		}
		return rest, err
	}
	if option == "-h" && len(rest) == 0 {
		option = "--help"
	}
	general, takesValue := redisCLIOption(option)
	name, _, _ := strings.Cut(option, "=")
	own := findFlag(l.plain, name)
	value := ""
	switch {
	case !general && own == nil:
		return nil, usagef("Unrecognized option %.40q; see 'rcm --cluster help'", name)
	case takesValue || !general && needsValue(l.plain, option):
		if len(rest) == 0 {
			return nil, usagef("%s needs a value", option)
		}
		value, rest = rest[0], rest[1:]
		if !general {
			option = "--" + own.Name + "=" + value
		}
	}
	if general {
		return rest, l.setGeneral(option, value)
	}
	l.flags = append(l.flags, option)
	return rest, nil
}

// setGeneral passes over the options that redis-cli --cluster passes over.
func (l *classicLine) setGeneral(option, value string) error {
	switch option {
	case "--help":
		l.instead = []string{"help", classicTopic}
	case "-v", "--version":
		l.instead = []string{"version"}
	case "-x":
		l.stdinLast = true
	case "-X":
		l.stdinTag = value
	case "-t":
		// 0 asks for no limit, and every wait of rcm's has one.
		if number, err := strconv.ParseFloat(value, 64); err != nil || number != 0 {
			l.flags = append(l.flags, "--connect-timeout="+value)
		}
	case "-u":
		return l.setURI(value)
	case "--tls-ciphers", "--tls-ciphersuites":
		return usagef("%s cannot be honoured: rcm offers Go's secure cipher suites, so limit them on the servers and leave the flag out", option)
	}
	return nil
}

// setURI takes all but the host, which redis-cli --cluster does not use.
func (l *classicLine) setURI(uri string) error {
	if !strings.Contains(uri, "://") {
		return usagef("-u needs a redis:// or rediss:// URL")
	}
	target, err := parseEndpoints(uri)
	if target.user != "" {
		l.flags = append(l.flags, "--user="+target.user)
	}
	if target.password != "" {
		l.flags = append(l.flags, "--pass="+target.password)
	}
	if target.tls {
		l.flags = append(l.flags, "--tls")
	}
	return err
}

func (l *classicLine) fillFromStdin(read func() ([]byte, error)) error {
	at := slices.Index(l.arguments, l.stdinTag)
	switch {
	case l.stdinLast && l.stdinTag != "":
		return usagef("-x and -X exclude each other")
	case l.stdinLast:
		at, l.arguments = len(l.arguments), append(l.arguments, "")
	case l.stdinTag == "":
		return nil
	case at < 0:
		return usagef("no argument is the tag %.40q that -X names", l.stdinTag)
	}
	text, err := read()
	l.arguments[at] = string(text)
	return err
}

// applyDefaults spells out where redis-cli assumes something else than rcm.
func (l *classicLine) applyDefaults(getenv func(string) string) {
	if l.command.arguments == "ADDR" && len(l.arguments) == 2 {
		if _, err := strconv.Atoi(l.arguments[1]); err == nil {
			l.arguments = []string{l.arguments[0] + ":" + l.arguments[1]}
		}
	}
	if slices.Contains(l.command.flags, "yes") && cmp.Or(getenv("VALKEYCLI_CLUSTER_YES"), getenv("REDISCLI_CLUSTER_YES")) == "1" {
		l.flags = append(l.flags, "--yes")
	}
	switch name := l.command.name; {
	case name == "import" && !slices.Contains(l.flags, "--copy"):
		l.flags = append(l.flags, "--move")
	case name == "add-node" && !slices.Contains(l.flags, "--replica"):
		l.flags = slices.DeleteFunc(l.flags, func(flag string) bool { return strings.HasPrefix(flag, "--master-id=") })
	}
}

// respell lets a plain command line use the --cluster-* flags.
func (t translator) respell(args []string) ([]string, error) {
	command, _, _ := t.root.Find(args) // running it reports a mistake
	plain := make([]string, 0, len(args))
	for len(args) > 0 && args[0] != "--" {
		name, value, joined := strings.Cut(args[0], "=")
		flag, classic := findClassicFlag(name)
		taken := args[:1]
		var err error
		switch {
		case classic && joined:
			taken, args = []string{"--" + flag.plain + "=" + value}, args[1:]
		case classic:
			if taken, args, err = flag.take(name, args[1:]); err != nil {
				return nil, err
			}
		case len(args) > 1 && needsValue(command, args[0]):
			taken, args = args[:2], args[2:]
		default:
			args = args[1:]
		}
		plain = append(plain, taken...)
	}
	return append(plain, args...), nil
}

// take returns the flag in the plain spelling, and the words after its values.
func (f classicFlag) take(option string, words []string) (plain, rest []string, err error) {
	switch {
	case f.fixed != "":
		return []string{"--" + f.plain + "=" + f.fixed}, words, nil
	case f.value == "":
		return []string{"--" + f.plain}, words, nil
	case len(words) == 0:
		return nil, nil, usagef("%s needs a value: %s", option, f.value)
	}
	count := 1
	if f.plain == "weight" {
		count += len(leading(words[1:], isWeight))
	}
	for _, value := range words[:count] {
		if f.value == "N" || f.value == "MS" {
			value = wholeNumber(value)
		}
		plain = append(plain, "--"+f.plain+"="+value)
	}
	return plain, words[count:], nil
}

// wholeNumber reads what shell tools print, such as " 3", "010" and "1365.33",
// as redis-cli does. Other text stays for the plain flag to refuse.
func wholeNumber(text string) string {
	return regexp.MustCompile(`^\s*0*(\d+)(\.\d*)?\s*$`).ReplaceAllString(text, "$1")
}

func isOption(word string) bool { return strings.HasPrefix(word, "-") }
func isWeight(word string) bool { return !isOption(word) && strings.Contains(word, "=") }

func leading(words []string, match func(string) bool) []string {
	if end := slices.IndexFunc(words, func(word string) bool { return !match(word) }); end >= 0 {
		return words[:end]
	}
	return words
}

// findFlag returns the command's flag that is written "--name" or "-n", or nil.
func findFlag(command *cobra.Command, option string) *pflag.Flag {
	if name, long := strings.CutPrefix(option, "--"); long {
		return command.Flag(name)
	}
	if len(option) != 2 || !isOption(option) {
		return nil
	}
	return cmp.Or(command.Flags().ShorthandLookup(option[1:]), command.Root().PersistentFlags().ShorthandLookup(option[1:]))
}

func needsValue(command *cobra.Command, option string) bool {
	flag := findFlag(command, option)
	return flag != nil && flag.NoOptDefVal == ""
}
