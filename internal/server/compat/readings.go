package compat

import (
	"context"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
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

// SnapshotOptions returns the REPLCONF commands before a SYNC for a snapshot alone. A server may refuse any of them.
func SnapshotOptions(ctx context.Context, conn cluster.Conn, master *cluster.Node) []cluster.Command {
	options := []cluster.Command{{"REPLCONF", "capa", "eof"}, {"REPLCONF", "rdb-only", "1"}}
	v := master.Info.Version()
	if !Known(v) {
		v = VersionFromHello(ctx, conn).Version()
	}
	if v.Valkey { // or it writes the format of 7.2, and fails on what that cannot hold
		options = append(options, cluster.Command{"REPLCONF", "version", fmt.Sprintf("%d.%d.%d", v.Major, v.Minor, v.Patch)})
	}
	return options
}

// SyncDelay returns how long after a SYNC a master forks. The server counts whole seconds and
// checks once a second, so the result can be off by half a second.
func SyncDelay(ctx context.Context, master cluster.Conn) (time.Duration, error) {
	settings, err := master.Config(ctx, "repl-diskless-sync", "repl-diskless-sync-delay", "repl-diskless-sync-max-replicas")
	seconds := settings.Int("repl-diskless-sync-delay")
	switch {
	case settings["repl-diskless-sync"] != "yes" || seconds == 0:
		return 0, err
	case settings.Int("repl-diskless-sync-max-replicas") == 1:
		return time.Second / 2, err
	}
	return time.Duration(seconds) * time.Second, err
}

// HasChild reports whether a server has a child process, and so cannot fork another.
func HasChild(info cluster.Info) bool {
	return info.Int("rdb_bgsave_in_progress")+info.Int("aof_rewrite_in_progress")+info.Int("module_fork_in_progress") > 0
}

// InAtomicMigration reads INFO or CLUSTER INFO. Valkey shows an atomic migration only on the target.
func InAtomicMigration(info cluster.Info) bool {
	return info.Int("cluster_slot_migration_active_tasks")+info.Int("mem_cluster_slot_import") > 0
}

// Unreported counts, from INFO commandstats, the calls that change data without naming a key to
// a tracking client or in a keyspace notification.
type Unreported struct {
	// Counted is false if the server shows no statistics.
	Counted bool
	// Groups is consumer groups, and the other state of a stream besides its entries.
	Groups, Functions, Swaps, Flushes int64
}

// CountUnreported adds up the counts of several servers.
func CountUnreported(infos []cluster.Info) Unreported {
	u := Unreported{Counted: true}
	for _, info := range infos {
		u.Counted = u.Counted && info["cmdstat_info"] != ""
		for field := range info {
			if name, isCommand := strings.CutPrefix(field, "cmdstat_"); isCommand {
				u.add(name, info.IntPart(field, "calls"))
			}
		}
	}
	return u
}

func (u *Unreported) add(name string, calls int64) {
	switch command, subcommand, _ := strings.Cut(name, "|"); command {
	case "xadd", "xdel", "xtrim", "xlen", "xrange", "xrevrange", "xread", "xinfo", "xpending":
	case "swapdb":
		u.Swaps += calls
	case "flushall", "flushdb":
		u.Flushes += calls
	case "function":
		if subcommand != "list" && subcommand != "dump" && subcommand != "stats" {
			u.Functions += calls
		}
	default:
		if strings.HasPrefix(command, "x") { // so that a new stream command counts too
			u.Groups += calls
		}
	}
}

// Publishes counts, from INFO commandstats, the messages that clients have published.
func Publishes(info cluster.Info) int64 {
	return info.IntPart("cmdstat_publish", "calls") + info.IntPart("cmdstat_spublish", "calls")
}

// HasSentKeys reports whether a node's INFO commandstats shows it as the source of a slot migration.
func HasSentKeys(info cluster.Info) bool {
	// The source of a move by copying runs all of these. Before Redis 7, subcommands are not counted apart.
	commands := []string{"eval", "time", "hmget", "unlink", "wait", "subscribe"}
	if SubcommandStats.In(info.Version()) {
		commands = append(commands, "client|unpause", "cluster|setslot")
	}
	hasSwitched := list.Every(commands, func(name string) bool { return info["cmdstat_"+name] != "" })
	return hasSwitched || info["cmdstat_migrate"]+info["cmdstat_cluster|migrateslots"]+info["cmdstat_cluster|syncslots"] != ""
}
