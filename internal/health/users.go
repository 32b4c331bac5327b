package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// UsersDiffer is the finding that ACL users are not alike on every node.
const UsersDiffer Code = "users-differ"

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

// Lacks says what would fail for a client of the other user, as in "lacks a password", or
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

// allowsAllOf reports whether the user is sure to be allowed every command that the other is.
func (u User) allowsAllOf(other User) bool {
	own := strings.Fields(strings.TrimPrefix(u.commands, "-@all"))
	if slices.ContainsFunc(own, func(rule string) bool { return rule[0] != '+' }) { // it denies something, or has selectors
		return false
	}
	return slices.Contains(own, "+@all") || !slices.ContainsFunc(strings.Fields(other.commands), func(rule string) bool {
		return rule[0] != '-' && !slices.Contains(own, rule)
	})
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
		sortByCommand(commands)
		sortRuns(commands)
		users[words[1]] = User{
			Name: words[1], Rules: slices.DeleteFunc(rules[2:], compat.UnportableACLRule),
			passwords: strings.Join(passwords, " "), access: strings.Join(access, " "), commands: strings.Join(append(commands, selectors), " "),
		}
	}
	return users
}

// sortByCommand sorts the rules between two categories, since those for different commands do not
// affect each other. Before Redis 7.2, each process lists them in an order of its own.
func sortByCommand(rules []string) {
	for len(rules) > 0 {
		end := slices.IndexFunc(rules, func(rule string) bool { return strings.HasPrefix(rule[1:], "@") })
		if end < 0 {
			end = len(rules)
		}
		// A rule for a whole command replaces the earlier ones for its subcommands, so it keeps its place among them.
		keys, generation := make([]string, end), map[string]int{}
		for i, rule := range rules[:end] {
			command, subcommand, isSub := strings.Cut(rule[1:], "|")
			if !isSub {
				generation[command]++
			}
			keys[i] = fmt.Sprintf("%s %06d %s %06d %s", command, generation[command], subcommand, i, rule)
		}
		slices.Sort(keys)
		for i, key := range keys {
			rules[i] = key[strings.LastIndex(key, " ")+1:]
		}
		rules = rules[min(end+1, len(rules)):]
	}
}

// sortRuns sorts neighbouring rules of one sign, whose order means nothing.
func sortRuns(rules []string) {
	for len(rules) > 0 {
		end := 1
		for end < len(rules) && rules[end][0] == rules[0][0] {
			end++
		}
		slices.Sort(rules[:end])
		rules = rules[end:]
	}
}

func (a audit) differingUsers() []Finding {
	finding := Finding{
		Code: UsersDiffer, Severity: Warning, Message: "ACL users differ, so a client's login or rights depend on the node",
		mend: advice.Textf("compare ACL LIST on those nodes, and make them alike with ACL SETUSER; finish a change of password with 'rcm password add' or 'rcm password retire'"),
	}
	outliers := map[*cluster.Node]bool{}
	for _, difference := range userDifferences(a.Reachable(), a.facts) {
		finding.Details = append(finding.Details, fmt.Sprintf("%s on %s", difference.text, phrase.List(difference.nodes)))
		for _, node := range difference.nodes {
			outliers[node] = true
		}
	}
	if finding.Nodes = a.Filter(func(n *cluster.Node) bool { return outliers[n] }); finding.Nodes == nil {
		return nil
	}
	return []Finding{finding}
}

// userDifference is one way in which some nodes differ from most.
type userDifference struct {
	text  string
	nodes []*cluster.Node
}

// userDifferences compares the nodes whose users are known. In a tie, the earlier node is taken as right.
func userDifferences(nodes []*cluster.Node, facts map[cluster.NodeID]Facts) (differences []userDifference) {
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n *cluster.Node) bool { return facts[n.ID].Users == nil })
	names := map[string]User{}
	for _, node := range nodes {
		maps.Copy(names, facts[node.ID].Users)
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		report := func(how string, nodes []*cluster.Node) {
			if len(nodes) > 0 {
				differences = append(differences, userDifference{"user " + name + " " + how, nodes})
			}
		}
		user := func(n *cluster.Node) User { return facts[n.ID].Users[name] }
		var having, lacking []*cluster.Node
		for _, node := range nodes {
			if _, has := facts[node.ID].Users[name]; has {
				having = append(having, node)
			} else {
				lacking = append(lacking, node)
			}
		}
		if len(having) < len(lacking) || len(having) == len(lacking) && lacking[0] == nodes[0] {
			report("exists only", having)
		} else {
			report("is missing", lacking)
		}
		report("has other passwords", minority(having, func(n *cluster.Node) string { return user(n).passwords }))
		odd := minority(having, func(n *cluster.Node) string { return user(n).access })
		for _, alike := range groupBy(having, func(n *cluster.Node) string { return n.Info.Version().String() }) {
			odd = append(odd, minority(alike, func(n *cluster.Node) string { return user(n).commands })...)
		}
		report("has other rights", slices.DeleteFunc(slices.Clone(having), func(n *cluster.Node) bool { return !slices.Contains(odd, n) }))
	}
	return differences
}

// minority returns the nodes that do not have the commonest value.
func minority(nodes []*cluster.Node, valueOf func(*cluster.Node) string) []*cluster.Node {
	groups := groupBy(nodes, valueOf)
	slices.SortStableFunc(groups, func(a, b []*cluster.Node) int { return cmp.Compare(len(b), len(a)) })
	return slices.Concat(groups[min(1, len(groups)):]...)
}

func groupBy(nodes []*cluster.Node, valueOf func(*cluster.Node) string) (groups [][]*cluster.Node) {
	places := map[string]int{}
	for _, node := range nodes {
		value := valueOf(node)
		if _, met := places[value]; !met {
			places[value], groups = len(groups), append(groups, nil)
		}
		groups[places[value]] = append(groups[places[value]], node)
	}
	return groups
}
