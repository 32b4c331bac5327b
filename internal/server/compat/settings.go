package compat

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// aliases are the parts of settings' names that differ between releases, the usual spelling first.
var aliases = [][2]string{
	{"replica", "slave"},
	{"master", "primary"},
	{"listpack", "ziplist"},
	{"busy-reply-threshold", "lua-time-limit"},
	{"slowlog-log-slower-than", "commandlog-execution-slower-than"},
	{"slowlog-max-len", "commandlog-slow-execution-max-len"},
}

var (
	perNodeSetting = regexp.MustCompile(`^(` +
		`(tls-|cluster-|rdma-)?port|(rdma-)?bind|bind-source-addr|unixsocket|(cluster|replica)-announce-.*|availability-zone|replicaof|` +
		`dir|dbfilename|appendfilename|appenddirname|cluster-config-file|aclfile|logfile|pidfile|.*cpulist)$`)
	secretSetting = regexp.MustCompile(`(pass|auth|token|api[-_]?key)$|password|passphrase|secret`)
	memoryValue   = regexp.MustCompile(`^(\d+)(b|[kmg]b?)?$`)
)

// UsualName returns the one name by which rcm knows a setting and its aliases.
func UsualName(setting string) string {
	for _, alias := range aliases {
		setting = strings.Replace(setting, alias[1], alias[0], 1)
	}
	return setting
}

// Spellings returns the names that a server may have for a setting, the given one first.
func Spellings(setting string) []string {
	usual := UsualName(setting)
	others := list.Map(aliases, func(alias [2]string) string { return strings.Replace(usual, alias[0], alias[1], 1) })
	return list.Distinct(append([]string{setting, usual}, others...))
}

// PerNodeSetting reports whether a setting says where one node is, or where its files are.
func PerNodeSetting(name string) bool { return perNodeSetting.MatchString(UsualName(name)) }

// SecretSetting reports whether a setting's value must not be shown. It goes by the name,
// because a server does not say, and a module can add settings.
func SecretSetting(name string) bool { return secretSetting.MatchString(name) }

// memoryBytes reads a size as servers do: 1k is 1000 bytes, and 1kb is 1024.
func memoryBytes(value string) (bytes int64, ok bool) {
	parts := memoryValue.FindStringSubmatch(strings.ToLower(value))
	if parts == nil {
		return 0, false
	}
	unit := map[string]int64{"": 1, "b": 1, "k": 1e3, "m": 1e6, "g": 1e9, "kb": 1 << 10, "mb": 1 << 20, "gb": 1 << 30}[parts[2]]
	count, err := strconv.ParseInt(parts[1], 10, 64)
	return count * unit, err == nil && count <= math.MaxInt64/unit
}

// ReadsAs reports whether a setting that reads got has the value wanted, as servers normalise it.
func ReadsAs(name, got, wanted string) bool {
	switch {
	case got == wanted:
		return true
	case verbatim(name):
		return false
	case name == "notify-keyspace-events":
		return slices.Equal(letters(got), letters(wanted))
	case name == "client-output-buffer-limit": // a value may name only some classes of clients
		const wordsPerClass = 4
		classes := func(value string) [][]string {
			return slices.Collect(slices.Chunk(normalWords(UsualName(value)), wordsPerClass))
		}
		return wanted != "" && list.Every(classes(wanted), func(class []string) bool {
			return slices.ContainsFunc(classes(got), func(other []string) bool { return slices.Equal(other, class) })
		})
	}
	return slices.Equal(normalWords(got), normalWords(wanted))
}

// NormalValue returns a value in lower case and with its sizes in bytes, unless it is a secret or a path.
func NormalValue(name, value string) string {
	if verbatim(name) {
		return value
	}
	return strings.Join(normalWords(value), " ")
}

func verbatim(name string) bool {
	return SecretSetting(name) || strings.HasSuffix(name, "-file") || strings.HasSuffix(name, "-dir")
}

func letters(text string) []rune { return slices.Compact(slices.Sorted(slices.Values([]rune(text)))) }

func normalWords(value string) []string {
	words := strings.Fields(strings.ToLower(value))
	for i, word := range words {
		if bytes, ok := memoryBytes(word); ok {
			words[i] = strconv.FormatInt(bytes, 10)
		}
	}
	return words
}

// BuiltInModule is true of those that need no loadmodule line: vectorset in Redis 8, and lua in Valkey 9.1.
func BuiltInModule(name string) bool { return name == "vectorset" || name == "lua" }

// ImpliedACLRule reports whether only some releases spell out a word of ACL LIST.
func ImpliedACLRule(word string) bool {
	return slices.Contains([]string{"sanitize-payload", "skip-sanitize-payload", "resetchannels", "alldbs"}, word)
}

// UnportableACLRule reports whether a word of ACL LIST is a default that older releases do not know.
func UnportableACLRule(word string) bool { return word == "alldbs" }
