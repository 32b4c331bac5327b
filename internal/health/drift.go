package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SharedSettings should be alike on every node, because any node can become a master and any slot can move.
func SharedSettings() []string {
	return []string{
		"appendfsync", "appendonly", "cluster-allow-reads-when-down", "cluster-databases", "cluster-node-timeout",
		"cluster-replica-validity-factor", "cluster-require-full-coverage", "maxmemory-policy", "min-replicas-max-lag",
		"min-replicas-to-write", "notify-keyspace-events", "proto-max-bulk-len", "repl-backlog-size", "repl-timeout", "save",
	}
}

func (c *checker) differences() {
	f := c.draft(Warning, SettingsDiffer, "settings differ, so a failover or a move would change how keys are treated")
	f.mend = c.command("config set", "NAME=VALUE")
	c.compare(f, "", func(n *cluster.Node) map[string]string { return c.facts[n.ID].Settings })

	f = c.draft(Warning, VersionsDiffer, "versions differ; an older server may refuse a newer one's data")
	f.advise("finish the upgrade, replicas before their masters")
	c.compare(f, "", func(n *cluster.Node) map[string]string {
		if !hasInfo(n) {
			return nil
		}
		return map[string]string{"the server": n.Info.Version().String()}
	})

	f = c.draft(Warning, ModulesDiffer, "modules differ; a node cannot take keys of a module that it lacks")
	f.advise("load the same modules on every node")
	c.compare(f, "missing", func(n *cluster.Node) map[string]string { return c.facts[n.ID].Modules })

	f = c.draft(Warning, FunctionsDiffer, "function libraries differ, so FCALL depends on where a key is")
	f.mend = c.command("call", "--only-masters", "FUNCTION", "LOAD", "REPLACE", "CODE")
	c.compare(f, "missing", func(n *cluster.Node) map[string]string {
		if link, _ := nodestate.LinkOf(c.Snapshot, n); n.IsReplica() && link != nodestate.LinkUp {
			return nil // they come with its next sync
		}
		return c.facts[n.ID].Libraries
	})
}

// compare adds a line to the finding for each name whose value differs, among the nodes whose values are
// not nil. A node that lacks a name has the value absent, or is skipped if that is "".
func (c *checker) compare(f *Finding, absent string, valuesOf func(*cluster.Node) map[string]string) {
	values, names := map[*cluster.Node]map[string]string{}, map[string]string{}
	for _, node := range c.Reachable() {
		values[node] = valuesOf(node)
		maps.Copy(names, values[node])
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		valueOf := func(n *cluster.Node) string {
			if value, has := values[n][name]; has {
				return cmp.Or(value, `""`)
			}
			return absent
		}
		groups := list.GroupBy(c.Filter(func(n *cluster.Node) bool { return values[n] != nil && valueOf(n) != "" }), valueOf)
		if len(groups) < 2 {
			continue
		}
		slices.SortFunc(groups, func(a, b []*cluster.Node) int {
			return cmp.Or(len(b)-len(a), cmp.Compare(valueOf(a[0]), valueOf(b[0])))
		})
		f.Nodes = c.inOrder(append(f.Nodes, minority(groups)...))
		others := list.Map(groups[1:], func(nodes []*cluster.Node) string { return valueOf(nodes[0]) + " on " + phrase.List(nodes) })
		f.detail("%s is %s on %s; %s", name, valueOf(groups[0][0]), phrase.Count(len(groups[0]), "node"), strings.Join(others, "; "))
	}
}

// NewcomerWarnings says how the known settings of a joining server differ from those of most members.
func NewcomerWarnings(newcomer *cluster.Node, members []*cluster.Node, facts map[cluster.NodeID]Facts) []string {
	var settings []string
	for _, name := range append(SharedSettings(), "maxmemory") {
		valueOf := func(n *cluster.Node) string {
			if value, known := facts[n.ID].Settings[name]; known || n.Info[name] != "" {
				return strconv.Quote(cmp.Or(value, n.Info[name]))
			}
			return ""
		}
		groups := largestFirst(list.Filter(append(slices.Clip(members), newcomer), func(n *cluster.Node) bool { return valueOf(n) != "" }), valueOf)
		if own := valueOf(newcomer); own != "" && own != valueOf(groups[0][0]) {
			settings = append(settings, fmt.Sprintf("%s is %s, not %s", name, own, valueOf(groups[0][0])))
		}
	}
	if settings == nil {
		return nil
	}
	return []string{fmt.Sprintf("the settings of %s differ from the cluster's, and joining does not copy them: %s", newcomer, strings.Join(settings, "; "))}
}

// User is an ACL user, in a form that can be compared. No part of it may be shown.
type User struct {
	Name string
	// Rules make the same user on another node.
	Rules []string

	passwords string // their hashes
	access    string // on or off, keys and channels
	commands  string // and selectors; each release words these in its own way
}

// NeedsLogin reports whether a connection is refused as this user without a password.
func (u User) NeedsLogin() bool { return !slices.Contains(u.Rules, "on") || u.passwords != "nopass" }

// IsOpen reports whether anybody can log in as the user, and read some key.
func (u User) IsOpen() bool { return !u.NeedsLogin() && slices.ContainsFunc(u.Rules, isKeyPattern) }

func isKeyPattern(rule string) bool { return rule[0] == '~' || rule[0] == '%' }

// Lacks says why a client of the other user could fail as this one, as in "has no password", or
// returns "". Rights to commands can be compared only within one release.
func (u User) Lacks(other User, sameRelease bool) string {
	lacksRule := func(isKind func(string) bool, all string) bool {
		return !slices.Contains(u.Rules, all) && slices.ContainsFunc(other.Rules, func(rule string) bool { return isKind(rule) && !slices.Contains(u.Rules, rule) })
	}
	switch {
	case !slices.Contains(other.Rules, "on"):
	case !slices.Contains(u.Rules, "on"):
		return "is off"
	// AUTH with a password alone is an error if the default user has none.
	case u.Name == "default" && u.passwords == "nopass" && other.passwords != "nopass":
		return "has no password"
	case lacksRule(func(rule string) bool { return rule[0] == '#' || rule == "nopass" }, "nopass"):
		return "has other passwords"
	case lacksRule(isKeyPattern, "~*"):
		return "has other key patterns"
	case sameRelease && lacksRule(func(rule string) bool { return rule[0] == '&' }, "&*"):
		return "has other channels"
	case sameRelease && u.commands != other.commands && !u.allowsAllOf(other):
		return "has other commands"
	}
	return ""
}

func (u User) allowsAllOf(other User) bool {
	own := strings.Fields(strings.TrimPrefix(u.commands, "-@all"))
	if slices.ContainsFunc(own, func(rule string) bool { return rule[0] != '+' }) { // it denies something, or has selectors
		return false
	}
	isAllowed := func(rule string) bool { return rule[0] == '-' || slices.Contains(own, rule) }
	return slices.Contains(own, "+@all") || list.Every(strings.Fields(other.commands), isAllowed)
}

// ParseUsers reads the lines of ACL LIST.
func ParseUsers(lines []string) map[string]User {
	users := map[string]User{}
	for _, line := range lines {
		rules := strings.Fields(line)
		line, selectors, _ := strings.Cut(line, " (")
		words := strings.Fields(line)
		if len(words) < 2 {
			continue
		}
		var passwords, access, commands []string
		for _, word := range words[2:] {
			switch {
			case compat.ImpliedACLRule(word):
			case word[0] == '#', word == "nopass":
				passwords = append(passwords, word)
			case word[0] == '+', word[0] == '-':
				commands = append(commands, word)
			default:
				access = append(access, word)
			}
		}
		slices.Sort(passwords)
		slices.Sort(access)
		commands = inCanonicalOrder(commands)
		users[words[1]] = User{
			Name: words[1], Rules: slices.DeleteFunc(rules[2:], compat.UnportableACLRule),
			passwords: strings.Join(passwords, " "), access: strings.Join(access, " "), commands: strings.Join(append(commands, selectors), " "),
		}
	}
	return users
}

// inCanonicalOrder sorts command rules as far as that keeps their meaning. Redis before 7.2
// lists them in an order that differs between processes.
func inCanonicalOrder(rules []string) (sorted []string) {
	for _, rule := range rules {
		place := len(sorted)
		for i := len(sorted) - 1; i >= 0 && areIndependent(sorted[i], rule); i-- {
			if sorted[i] > rule {
				place = i
			}
		}
		sorted = slices.Insert(sorted, place, rule)
	}
	return sorted
}

// areIndependent reports whether two rules mean the same in either order: both allow, or both deny,
// or they have no command in common. A category, such as +@read, can have any command.
func areIndependent(a, b string) bool {
	covers := func(wide, narrow string) bool {
		return strings.HasPrefix(wide, "@") || strings.HasPrefix(narrow+"|", wide+"|")
	}
	return a[0] == b[0] || !covers(a[1:], b[1:]) && !covers(b[1:], a[1:])
}

// differingUsers compares the nodes whose users are known. In a tie, the earlier node is taken as right.
func (c *checker) differingUsers() {
	f := c.draft(Warning, UsersDiffer, "ACL users differ, so a client's login or rights depend on the node")
	f.advise("compare ACL LIST on those nodes, and make them alike with ACL SETUSER; finish a change of password with 'rcm password add' or 'rcm password retire'")
	nodes := c.Filter(func(n *cluster.Node) bool { return n.Reachable() && c.facts[n.ID].Users != nil })
	names := map[string]User{}
	for _, node := range nodes {
		maps.Copy(names, c.facts[node.ID].Users)
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		user := func(n *cluster.Node) User { return c.facts[n.ID].Users[name] }
		unusual := func(nodes []*cluster.Node, part func(User) string) []*cluster.Node {
			return minority(largestFirst(nodes, func(n *cluster.Node) string { return part(user(n)) }))
		}
		report := func(how string, nodes []*cluster.Node) {
			if len(nodes) > 0 {
				f.detail("user %s %s on %s", name, how, phrase.List(nodes))
				f.Nodes = c.inOrder(append(f.Nodes, nodes...))
			}
		}
		having := list.Filter(nodes, func(n *cluster.Node) bool { return user(n).Name != "" })
		if odd := unusual(nodes, func(u User) string { return u.Name }); slices.Equal(odd, having) {
			report("exists only", odd)
		} else {
			report("is missing", odd)
		}
		report("has other passwords", unusual(having, func(u User) string { return u.passwords }))
		odd := unusual(having, func(u User) string { return u.access })
		for _, release := range list.GroupBy(having, func(n *cluster.Node) cluster.Version { return n.Info.Version() }) {
			odd = append(odd, unusual(release, func(u User) string { return u.commands })...)
		}
		report("has other rights", c.inOrder(odd))
	}
}
