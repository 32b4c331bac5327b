package gate

// The checks here ask whether a node could serve a master's clients. Several gates share them.

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/risk"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a node that is to serve another's clients.
const (
	TooSmall       risk.Code = "small-replica"
	UsersDiffer    risk.Code = "users-differ"
	NoHostname     risk.Code = "no-hostname"
	TooFewReplicas risk.Code = "too-few-replicas"
)

// Copy gives a node the ACL users and function libraries of another that it lacks.
type Copy struct {
	To, From *cluster.Node
	// Users and Libraries are sorted by name.
	Users     []health.User
	Libraries []Library
	// SaveUsers says that the node has an ACL file.
	SaveUsers bool
}

// Library is a function library. Unlike a dump, its source code suits any version.
type Library struct{ Name, Code string }

// UserNames returns the names of the users.
func (c Copy) UserNames() []string {
	names := make([]string, len(c.Users))
	for i, user := range c.Users {
		names[i] = user.Name
	}
	return names
}

// Failed returns the risk of going on without the users.
func (c Copy) Failed(cause error) []risk.Risk {
	return missingUsers(c.To, c.From, c.UserNames(), cause.Error())
}

func missingUsers(node, master *cluster.Node, names []string, cause string) []risk.Risk {
	return riskOf(UsersDiffer, risk.Downtime, node,
		fmt.Sprintf("%s lacks ACL users of %s (%s), who could not log in there, and rcm cannot copy them (%s)", node, master, phrase.List(names), cause),
		"create them there with ACL SETUSER")
}

func unlistedUsers(node, master *cluster.Node, facts Facts) []risk.Risk {
	own := facts[node.ID].UserNames
	missing := slices.DeleteFunc(slices.Clone(facts[master.ID].UserNames), func(name string) bool { return slices.Contains(own, name) })
	if own == nil || len(missing) == 0 {
		return nil
	}
	return missingUsers(node, master, missing, "ACL LIST is denied")
}

// matchUsers copies the users that a node lacks. It changes none that exists, since either
// node's may be the outdated one.
func (v *Verdict) matchUsers(node, master *cluster.Node, facts Facts) {
	own, wanted := facts[node.ID].Users, facts[master.ID].Users
	if own == nil || wanted == nil {
		v.add(unlistedUsers(node, master, facts)...)
		return
	}
	missing := Copy{To: node, From: master, SaveUsers: facts[node.ID].Settings["aclfile"] != ""}
	var differences []string
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		user, exists := own[name]
		if !exists {
			if !slices.ContainsFunc(v.Copies, func(c Copy) bool { return c.To == node && slices.Contains(c.UserNames(), name) }) {
				missing.Users = append(missing.Users, wanted[name])
			}
		} else if lack := user.Lacks(wanted[name], node.Info.Version() == master.Info.Version()); lack != "" {
			differences = append(differences, fmt.Sprintf("user %s %s", name, lack))
		}
	}
	if missing.Users != nil {
		v.Copies = append(v.Copies, missing)
	}
	if differences != nil {
		v.add(riskOf(UsersDiffer, risk.Downtime, node,
			fmt.Sprintf("clients of %s could be refused by %s, where %s", master, node, strings.Join(differences, ", and ")),
			"compare ACL LIST on the two and make them alike")...)
	}
}

// checkNotExposed refuses to put data that needs a password on a node that needs none.
func checkNotExposed(node, master *cluster.Node, facts Facts) error {
	if guarded, _ := facts.needsPassword(master); !guarded {
		return nil
	}
	if guarded, known := facts.needsPassword(node); known && !guarded {
		return fmt.Errorf("%s needs no password and %s does, so anyone could read its data there; give it the cluster's password first", node, master)
	}
	return nil
}

// needsPassword prefers the default user to requirepass, which knows nothing of an ACL file.
func (f Facts) needsPassword(node *cluster.Node) (needs, known bool) {
	if user, known := f[node.ID].Users["default"]; known {
		return !user.IsOpen(), true
	}
	// Without requirepass, the default user may still have a password.
	return f[node.ID].Settings["requirepass"] != "", f[node.ID].Settings["requirepass"] != ""
}

// room is the risk of a maxmemory that is too low for a master's data. A replica ignores that
// setting, so nothing shows until it is promoted.
func room(s *cluster.Snapshot, node, master *cluster.Node) []risk.Risk {
	holder, peers := master, []*cluster.Node{master}
	if !master.Reachable() { // the other masters show what limit it had
		holder, peers = node, s.LiveMasters()
	}
	limit, used := node.Info.Int("maxmemory"), holder.Info.Int("used_memory")-holder.Info.Int("mem_not_counted_for_evict")
	// A full cache is above its limit by a little, on any node.
	hasUsualLimit := slices.ContainsFunc(peers, func(n *cluster.Node) bool { return n.Info.Int("maxmemory") > 0 && limit >= n.Info.Int("maxmemory") })
	if limit == 0 || limit >= used || hasUsualLimit {
		return nil
	}
	flag, harm := risk.Eviction, "evict keys"
	if node.Info["maxmemory_policy"] == "noeviction" {
		flag, harm = risk.Downtime, "refuse writes"
	}
	return riskOf(TooSmall, flag, node,
		fmt.Sprintf("%s has a maxmemory of %s and the data of %s takes %s, so as a master it would %s", node, phrase.Bytes(limit), master, phrase.Bytes(used), harm),
		"raise its maxmemory")
}

// hostname is the risk that one node redirects by host name to another that announces none.
func hostname(from, to *cluster.Node, facts Facts) []risk.Risk {
	if facts[from.ID].Settings["cluster-preferred-endpoint-type"] != "hostname" || to.View == nil || to.View.Own().Hostname != "" {
		return nil
	}
	return riskOf(NoHostname, risk.Downtime, to,
		fmt.Sprintf(`%s redirects clients by host name and %s announces none, so they would be sent to "?:%d"`, from, to, to.Address.Port),
		"set its cluster-announce-hostname")
}

// enoughReplicas is the risk that a master is left with fewer replicas than it needs to take writes.
// It is about the shard with these slots, whichever node is its master by then.
func enoughReplicas(master *cluster.Node, slots cluster.SlotSet, left int, facts Facts) []risk.Risk {
	needed := facts.replicasNeeded(master)
	if left >= needed {
		return nil
	}
	return []risk.Risk{{
		Code: TooFewReplicas, Flag: risk.Downtime, Subject: slots.String(), Remedy: "add a replica to its shard first",
		Message: fmt.Sprintf("%s would refuse writes: it needs %s (min-replicas-to-write), and would have %d", master, phrase.Count(needed, "replica"), left),
	}}
}

// replicasNeeded falls back on INFO, which shows only that the setting is on.
func (f Facts) replicasNeeded(master *cluster.Node) int {
	if !health.NeedsReplicas(master) {
		return 0
	}
	return max(1, int(f[master.ID].Settings.Int("min-replicas-to-write")))
}

// missingLibraries returns those of a master's function libraries that a node lacks.
func missingLibraries(node, master *cluster.Node, facts Facts) (missing []Library, names []string) {
	own, wanted := facts[node.ID].Libraries, facts[master.ID].Libraries
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		if _, has := own[name]; !has && own != nil {
			missing, names = append(missing, Library{name, wanted[name]}), append(names, name)
		}
	}
	return missing, names
}
