package classic

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
)

const maxStdin = 64 << 20

// Translator turns a command line of redis-cli into one of rcm's plain commands.
type Translator struct {
	Root      *cobra.Command // only read, to know the plain flags
	Getenv    func(string) string
	ReadStdin func(limit int64) ([]byte, error) // for -x and -X
}

// Line is a command line of redis-cli, taken apart.
type Line struct {
	command   subcommand
	plain     *cobra.Command
	arguments []string
	flags     []string // in the plain spelling
	ignored   int      // words that redis-cli skips, because its arguments had ended
	stdinLast bool     // -x
	stdinTag  string   // -X
	instead   []string // a plain line that takes the place of the whole
}

// Translate returns a plain command line and, for the classic spelling, a [Line], even with an error.
func (t Translator) Translate(args []string) (plain []string, _ *Line, err error) {
	at := t.findCluster(args)
	if at < 0 {
		plain, err = t.respell(args)
		return plain, nil, err
	}
	line, err := t.parse(args, at)
	if err != nil || line.instead != nil {
		return line.instead, &line, err
	}
	if line.value("format") == "prometheus" { // messages would go to stdout, among the metrics
		return nil, &line, usage.Errorf("--format prometheus needs the plain spelling: rcm check ADDR")
	}
	if err := line.fillFromStdin(t.ReadStdin); err != nil {
		return nil, &line, err
	}
	line.applyDefaults(t.Getenv)
	return slices.Concat([]string{line.command.name}, line.flags, []string{"--"}, line.arguments), &line, nil
}

func (l *Line) value(name string) (last string) {
	for _, flag := range l.flags {
		if value, ok := strings.CutPrefix(flag, "--"+name+"="); ok {
			last = value
		}
	}
	return last
}

// findCluster returns the index of --cluster, which only options may precede, or -1.
func (t Translator) findCluster(args []string) int {
	for i := 0; i < len(args) && usage.IsOption(args[i]) && args[i] != "--"; i++ {
		if args[i] == "--cluster" {
			return i
		}
		flag, _ := findClusterFlag(args[i])
		if _, takesValue := redisCLIOption(args[i]); takesValue || flag.value != "" || usage.NeedsValue(t.Root, args[i]) {
			i++
		}
		for flag.plain == "weight" && i+1 < len(args) && isWeight(args[i+1]) {
			i++
		}
	}
	return -1
}

func (t Translator) parse(args []string, at int) (Line, error) {
	if at == len(args)-1 {
		return Line{}, usage.Errorf("--cluster needs a subcommand; see 'rcm --cluster help'")
	}
	name := args[at+1]
	if name == "help" || name == "--help" {
		return Line{instead: []string{"help", topic}}, nil
	}
	command, known := findSubcommand(name)
	if !known && usage.HoldsLogin(name) {
		return Line{}, usage.Errorf("--cluster needs a subcommand before the address; see 'rcm --cluster help'")
	}
	if !known {
		near := slices.DeleteFunc(usage.CommandsLike(t.Root, name), func(name string) bool {
			_, known := findSubcommand(name)
			return !known
		})
		return Line{}, usage.Errorf("Unknown --cluster subcommand %.40q; %s", name, usage.Suggest(near, "rcm --cluster help"))
	}
	line := Line{command: command}
	line.plain, _, _ = t.Root.Find([]string{name}) // every subcommand is a plain command too

	for rest := slices.Concat(args[:at], args[at+2:]); len(rest) > 0; {
		var err error
		switch words := leading(rest, func(word string) bool { return !usage.IsOption(word) }); {
		case len(words) == 0:
			rest, err = line.takeOption(rest[0], rest[1:])
		case line.arguments == nil:
			line.arguments, rest = slices.Clone(words), rest[len(words):]
		default:
			line.ignored, rest = line.ignored+len(words), rest[len(words):]
		}
		if err != nil {
			return Line{}, err
		}
	}
	return line, nil
}

func (l *Line) takeOption(option string, rest []string) ([]string, error) {
	if flag, ok := findClusterFlag(option); ok {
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
	own := usage.FindFlag(l.plain, name)
	value := ""
	switch {
	case !general && own == nil:
		return nil, usage.Errorf("Unrecognized option %.40q; see 'rcm --cluster help'", name)
	case takesValue || !general && usage.NeedsValue(l.plain, option):
		if len(rest) == 0 {
			return nil, usage.Errorf("%s needs a value", option)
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

// setGeneral ignores the options that redis-cli --cluster ignores.
func (l *Line) setGeneral(option, value string) error {
	switch option {
	case "--help":
		l.instead = []string{"help", topic}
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
		return usage.Errorf("%s cannot be honoured: rcm offers Go's secure cipher suites, so limit them on the servers and leave the flag out", option)
	}
	return nil
}

// setURI takes the login and TLS from a URL. Like redis-cli --cluster, it ignores the host.
func (l *Line) setURI(uri string) error {
	if !strings.Contains(uri, "://") {
		return usage.Errorf("-u needs a redis:// or rediss:// URL")
	}
	target, err := connect.ParseEndpoints(uri)
	if target.User != "" {
		l.flags = append(l.flags, "--user="+target.User)
	}
	if target.Password != "" {
		l.flags = append(l.flags, "--pass="+target.Password)
	}
	if target.TLS {
		l.flags = append(l.flags, "--tls")
	}
	return err
}

func (l *Line) fillFromStdin(read func(limit int64) ([]byte, error)) error {
	at := slices.Index(l.arguments, l.stdinTag)
	switch {
	case l.stdinLast && l.stdinTag != "":
		return usage.Errorf("-x and -X exclude each other")
	case l.stdinLast:
		at, l.arguments = len(l.arguments), append(l.arguments, "")
	case l.stdinTag == "":
		return nil
	case at < 0:
		return usage.Errorf("no argument is the tag %.40q that -X names", l.stdinTag)
	}
	text, err := read(maxStdin)
	if err != nil {
		return fmt.Errorf("cannot read an argument from stdin: %w", err)
	}
	l.arguments[at] = string(text)
	return nil
}

// applyDefaults spells out where redis-cli assumes something else than rcm.
func (l *Line) applyDefaults(getenv func(string) string) {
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

func (t Translator) respell(args []string) ([]string, error) {
	command, _, _ := t.Root.Find(args) // an unknown command is reported when the line is run
	plain := make([]string, 0, len(args))
	for len(args) > 0 && args[0] != "--" {
		name, value, joined := strings.Cut(args[0], "=")
		flag, classic := findClusterFlag(name)
		taken := args[:1]
		var err error
		switch {
		case classic && joined:
			taken, args = []string{"--" + flag.plain + "=" + value}, args[1:]
		case classic:
			if taken, args, err = flag.take(name, args[1:]); err != nil {
				return nil, err
			}
		case len(args) > 1 && usage.NeedsValue(command, args[0]):
			taken, args = args[:2], args[2:]
		default:
			args = args[1:]
		}
		plain = append(plain, taken...)
	}
	return append(plain, args...), nil
}

// take returns the flag in the plain spelling, and the words after its values.
func (f clusterFlag) take(option string, words []string) (plain, rest []string, err error) {
	switch {
	case f.fixed != "":
		return []string{"--" + f.plain + "=" + f.fixed}, words, nil
	case f.value == "":
		return []string{"--" + f.plain}, words, nil
	case len(words) == 0:
		return nil, nil, usage.Errorf("%s needs a value: %s", option, f.value)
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

// wholeNumber reads " 3", "010" and "1365.33" as redis-cli does. Other text stays for the plain flag to refuse.
func wholeNumber(text string) string {
	return regexp.MustCompile(`^\s*0*(\d+)(\.\d*)?\s*$`).ReplaceAllString(text, "$1")
}

func isWeight(word string) bool { return !usage.IsOption(word) && strings.Contains(word, "=") }

func leading(words []string, match func(string) bool) []string {
	if end := slices.IndexFunc(words, func(word string) bool { return !match(word) }); end >= 0 {
		return words[:end]
	}
	return words
}
