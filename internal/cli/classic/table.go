package classic

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/support/list"
)

type subcommand struct {
	name, arguments string
	// flags are the --cluster-* flags that it reads, by their plain names.
	flags []string
}

func moving(own ...string) []string { return append(own, "timeout", "pipeline", "replace") }

var subcommands = []subcommand{
	{"create", "ADDR...", []string{"replicas", "yes"}},
	{"check", "ADDR", []string{"search-multiple-owners"}},
	{"info", "ADDR", nil},
	// As in redis-cli, --cluster-yes does not agree to a repair that abandons data.
	{"fix", "ADDR", moving("search-multiple-owners", "fix-with-unreachable-masters")},
	{"reshard", "ADDR", moving("from", "to", "slots", "yes", "atomic")},
	{"rebalance", "ADDR", moving("weight", "use-empty-masters", "threshold", "simulate", "atomic")},
	{"add-node", "NEW ADDR", []string{"replica", "master-id"}},
	{"del-node", "ADDR ID", nil},
	{"call", "ADDR COMMAND...", []string{"only-masters", "only-replicas"}},
	{"set-timeout", "ADDR MS", nil},
	{"import", "ADDR", []string{"from", "from-user", "from-pass", "from-askpass", "copy", "replace", "timeout"}},
	{"backup", "ADDR DIR", nil},
}

func findSubcommand(name string) (subcommand, bool) {
	return list.Find(subcommands, func(c subcommand) bool { return c.name == name })
}

type clusterFlag struct {
	names []string // without that prefix: redis-cli's, then valkey-cli's
	plain string
	value string // what follows it, as the help shows it; empty for a switch
	fixed string // the value that a switch gives the plain flag, if any
}

const flagPrefix = "--cluster-"

func same(name, value string, aliases ...string) clusterFlag {
	return clusterFlag{names: append([]string{name}, aliases...), plain: name, value: value}
}

var clusterFlags = []clusterFlag{
	same("replicas", "N"),
	same("search-multiple-owners", ""),
	same("fix-with-unreachable-masters", "", "fix-with-unreachable-primaries"),
	same("from", "SOURCE"),
	same("to", "ID"),
	same("slots", "N"),
	same("weight", "ID=W..."),
	same("use-empty-masters", "", "use-empty-primaries"),
	same("threshold", "PERCENT"),
	same("simulate", ""),
	{names: []string{"slave", "replica"}, plain: "replica"},
	same("master-id", "ID", "primary-id"),
	same("only-masters", "", "only-primaries"),
	same("only-replicas", ""),
	same("from-user", "NAME"),
	same("from-pass", "PASSWORD"),
	same("from-askpass", ""),
	same("copy", ""),
	same("timeout", "MS"),
	same("pipeline", "N"),
	same("replace", ""),
	{names: []string{"use-atomic-slot-migration"}, plain: "atomic", fixed: "auto"},
	same("yes", ""),
}

func findClusterFlag(word string) (clusterFlag, bool) {
	name, prefixed := strings.CutPrefix(word, flagPrefix)
	return list.Find(clusterFlags, func(flag clusterFlag) bool { return prefixed && slices.Contains(flag.names, name) })
}

// redisCLIOption recognises the general options of redis-cli that rcm has no flag for, or reads in another way.
func redisCLIOption(word string) (known, takesValue bool) {
	switch word {
	case "-u", "-t", "-X", "--tls-ciphers", "--tls-ciphersuites",
		"-h", "-p", "-s", "-n", "-r", "-i", "-d", "-D", "--show-pushes":
		return true, true
	case "-x", "-v", "--version", "--help",
		"-c", "-e", "-2", "-3", "--raw", "--no-raw", "--csv", "--quoted-input", "--no-auth-warning":
		return true, false
	}
	return false, false
}

const topic = "redis-cli"

// NewTopic is the page behind "rcm --cluster help".
func NewTopic() *cobra.Command {
	var text strings.Builder
	text.WriteString(`rcm takes the command lines of redis-cli --cluster and valkey-cli --cluster. It
then prints their text, asks their questions, and exits with 0 or 1.

Usage:
  rcm [options] --cluster SUBCOMMAND [arguments] [options]

Cluster Manager Commands:
`)
	for _, command := range subcommands {
		fmt.Fprintf(&text, "  %-12s %s\n", command.name, command.arguments)
		for _, flag := range clusterFlags {
			if slices.Contains(command.flags, flag.plain) {
				fmt.Fprintf(&text, "%15s%s\n", "", strings.TrimSpace(flagPrefix+flag.names[0]+" "+flag.value))
			}
		}
	}
	text.WriteString(`  help

ADDR is host:port. Where it is the only argument, "host port" works too.
The options are redis-cli's: -a, --user, --askpass, -u, --tls and the
certificate flags, -t, -4, -6, -x, -X and --verbose. rcm's own flags, such as
--address-map and --password-file, work beside them.`)
	return &cobra.Command{Use: topic, Short: "Use redis-cli's spelling: rcm --cluster ...", Long: text.String()}
}
