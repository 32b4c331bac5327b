// Package gate holds the checks of the steps that can lose data or stop clients. Each step has one
// gate: a pure function from a snapshot and [Facts] to a [Verdict] or a refusal. The function that
// sends a step's commands requires that verdict, so no command can skip the gate.
//
// roles.go has the gates of the steps that give a node a role or slots, and erase.go those of the
// steps that delete its data or stop it. This file has the checks that they share.
package gate

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks that the gates find.
const (
	UnsyncedWrites   risk.Code = "unsynced-writes"
	NeverSynced      risk.Code = "never-synced"
	Diverged         risk.Code = "replica-diverged"
	OnlyCopy         risk.Code = "only-copy"
	LessPersistence  risk.Code = "less-persistence" // keys move from a node with persistence to a shard with less of it
	noElection       risk.Code = "no-election"
	olderRelease     risk.Code = "older-release"
	missingFunctions risk.Code = "missing-functions"
	shardDown        risk.Code = "shard-down"
	tooSmall         risk.Code = "small-replica"
	noHostname       risk.Code = "no-hostname"
	tooFewReplicas   risk.Code = "too-few-replicas"
	usersDiffer      risk.Code = "users-differ" // a node would refuse the clients of another
	unreplicated     risk.Code = "unreplicated" // a key is deleted from its source while a failover could still lose the copy
	noLock           risk.Code = "no-lock"      // nobody can take the lock on the cluster
)

// Facts is what a snapshot does not show, by node. A gate skips a check whose facts are unknown.
type Facts map[cluster.NodeID]NodeFacts

// NodeFacts is what one node has reported. A field is empty if the node refused the command for it.
type NodeFacts struct {
	// Settings has the values of [Settings]. A password is replaced by the word "set".
	Settings cluster.Info
	Users    map[string]health.User
	// UserNames is known even without Users, if rcm may run ACL USERS but not ACL LIST.
	UserNames []string
	Libraries map[string]string // the code of each, by name
	Abilities compat.Abilities
	// Diverged is set for a replica that differs from its master.
	Diverged *nodestate.Divergence
	// RefusesWrites is set for a master with open slots that takes no writes.
	RefusesWrites bool
}

// The settings of replica migration, and of the wait before a full sync.
const (
	AllowMigration   = "cluster-allow-replica-migration"
	MigrationBarrier = "cluster-migration-barrier"
	SyncDelay        = "repl-diskless-sync-delay"
)

// Settings returns the names of the settings that the gates and the planners read.
func Settings() []string {
	return []string{
		"aclfile", "appendfsync", "cluster-announce-ip", "cluster-preferred-endpoint-type", "masterauth",
		"min-replicas-to-write", MarkSetting, "requirepass", "save", "tls-cluster", AllowMigration, MigrationBarrier, SyncDelay,
	}
}

// Verdict is what a gate has found about a step that it does not refuse.
type Verdict struct {
	Risks []risk.Risk
	// Copies must be made before the step.
	Copies []Copy

	passed bool
}

// Admit fails unless the verdict has come from a gate, and its risks are accepted.
func (v Verdict) Admit(consent *risk.Consent) error {
	if !v.passed {
		return errors.New("a step was not checked by its gate, which is a bug in rcm")
	}
	return consent.Require(v.Risks...)
}

func (v *Verdict) add(risks ...risk.Risk) { v.Risks = append(v.Risks, risks...) }

// has reports whether the verdict has such a risk already, so that a target with many sources gets it once.
func (v *Verdict) has(code risk.Code, subject cluster.NodeID) bool {
	return slices.ContainsFunc(v.Risks, func(r risk.Risk) bool { return r.Code == code && strings.Contains(r.Subject, string(subject)) })
}

func riskOf(code risk.Code, flag risk.Flag, node *cluster.Node, message, remedy string) []risk.Risk {
	return []risk.Risk{{Code: code, Flag: flag, Subject: string(node.ID), Message: message, Remedy: remedy}}
}

func shardOf(s *cluster.Snapshot, master cluster.NodeID, except ...*cluster.Node) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool {
		return n.Reachable() && (n.ID == master || n.IsReplica() && n.MasterID == master) &&
			!slices.ContainsFunc(except, func(other *cluster.Node) bool { return other.ID == n.ID })
	})
}

func isLinked(replica *cluster.Node) bool { return replica.Info["master_link_status"] == "up" }

// RunUnlocked returns the risk of going on after a failure to lock, or nil if that must not be done.
// It is allowed only on servers without Pub/Sub: where an ACL denies the lock, another user may hold it.
func RunUnlocked(locking error) []risk.Risk {
	if !cluster.Unavailable(locking) || compat.Is(locking, compat.Denied) {
		return nil
	}
	return []risk.Risk{{
		Code: noLock, Flag: risk.Unlocked,
		Message: fmt.Sprintf("%v, so another rcm could change the cluster at the same time", locking),
		Remedy:  "enable PUBSUB and SUBSCRIBE on every node",
	}}
}

// room is the risk that a node's maxmemory is too low for a master's data. A replica ignores that
// setting, so the harm begins only when it is promoted.
func room(s *cluster.Snapshot, node, master *cluster.Node) []risk.Risk {
	holder, peers := master, []*cluster.Node{master}
	if !master.Reachable() { // its maxmemory is unknown, so those of the other masters stand in for it
		holder, peers = node, s.LiveMasters()
	}
	limit, used := node.Info.Int("maxmemory"), holder.Info.Int("used_memory")-holder.Info.Int("mem_not_counted_for_evict")
	// A full cache always exceeds its limit a little, so a limit as high as the master's is enough.
	hasUsualLimit := slices.ContainsFunc(peers, func(n *cluster.Node) bool { return n.Info.Int("maxmemory") > 0 && limit >= n.Info.Int("maxmemory") })
	if limit == 0 || limit >= used || hasUsualLimit {
		return nil
	}
	flag, harm := risk.Eviction, "evict keys"
	if node.Info["maxmemory_policy"] == "noeviction" {
		flag, harm = risk.Downtime, "refuse writes"
	}
	return riskOf(tooSmall, flag, node,
		fmt.Sprintf("%s has a maxmemory of %s and the data of %s takes %s, so as a master it would %s", node, phrase.Bytes(limit), master, phrase.Bytes(used), harm),
		"raise its maxmemory")
}

// hostname is the risk that one node redirects by host name to another that announces none.
func hostname(from, to *cluster.Node, facts Facts) []risk.Risk {
	if facts[from.ID].Settings["cluster-preferred-endpoint-type"] != "hostname" || to.View == nil || to.View.Own().Hostname != "" {
		return nil
	}
	return riskOf(noHostname, risk.Downtime, to,
		fmt.Sprintf(`%s redirects clients by host name and %s announces none, so they would be sent to "?:%d"`, from, to, to.Address.Port),
		"set its cluster-announce-hostname")
}

// enoughReplicas is the risk that a master is left with fewer replicas than it needs to take writes.
// Its subject is the slots, so that the user's consent still holds after a failover.
func enoughReplicas(master *cluster.Node, slots cluster.SlotSet, left int, facts Facts) []risk.Risk {
	needed := facts.replicasNeeded(master)
	if left >= needed {
		return nil
	}
	return []risk.Risk{{
		Code: tooFewReplicas, Flag: risk.Downtime, Subject: slots.String(), Remedy: "add a replica to its shard first",
		Message: fmt.Sprintf("%s would refuse writes: it needs %s (min-replicas-to-write), and would have %d", master, phrase.Count(needed, "replica"), left),
	}}
}

// replicasNeeded returns min-replicas-to-write, or 1 without CONFIG GET, since INFO shows only that it is on.
func (f Facts) replicasNeeded(master *cluster.Node) int {
	if !nodestate.NeedsReplicas(master) {
		return 0
	}
	return max(1, int(f[master.ID].Settings.Int("min-replicas-to-write")))
}

// KeepsPersistence returns a risk unless one of the nodes that take over a node's keys persists them as well.
func KeepsPersistence(from *cluster.Node, to []*cluster.Node, facts Facts) []risk.Risk {
	had, what := facts.persistence(from)
	_, knowsSave := facts[from.ID].Settings["save"]
	if has, _ := facts.persistence(to...); has >= had || from.Info["aof_enabled"] != "1" && !knowsSave || len(to) == 0 {
		return nil
	}
	return riskOf(LessPersistence, risk.DataLoss, from,
		fmt.Sprintf("%s has %s, and the shard of %s would have none, so a restart there could lose keys that are on disk now", from, what, to[0]),
		"give a node of that shard the same")
}

// persistence returns the best that any of the nodes has, and its rank. A hidden setting is assumed to be on.
func (f Facts) persistence(nodes ...*cluster.Node) (rank int, name string) {
	for _, node := range nodes {
		save, known := f[node.ID].Settings["save"]
		switch {
		case node.Info["aof_enabled"] != "0":
			return 2, "an AOF"
		case save != "" || !known:
			rank, name = 1, "save points"
		}
	}
	return rank, name
}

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

func (l Library) String() string { return l.Name }

// UserNames returns the names of the users.
func (c Copy) UserNames() []string {
	return list.Map(c.Users, func(user health.User) string { return user.Name })
}

// Failed returns the risk of going on although the users could not be copied.
func (c Copy) Failed(cause error) []risk.Risk {
	return missingUsers(c.To, c.From, c.UserNames(), cause.Error())
}

func missingUsers(node, master *cluster.Node, names []string, cause string) []risk.Risk {
	return riskOf(usersDiffer, risk.Downtime, node,
		fmt.Sprintf("%s lacks ACL users of %s (%s), who could not log in there, and rcm cannot copy them (%s)", node, master, phrase.List(names), cause),
		"create them there with ACL SETUSER")
}

// matchUsers plans to copy missing users. One that differs is only a risk, since rcm cannot tell which is right.
func (v *Verdict) matchUsers(node, master *cluster.Node, facts Facts) {
	own, wanted := facts[node.ID].Users, facts[master.ID].Users
	if own == nil || wanted == nil {
		names := facts[node.ID].UserNames
		if lacked := list.Filter(facts[master.ID].UserNames, func(name string) bool { return !slices.Contains(names, name) }); names != nil && lacked != nil {
			v.add(missingUsers(node, master, lacked, "ACL LIST is denied")...)
		}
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
	if differences != nil && !v.has(usersDiffer, node.ID) {
		v.add(risk.Risk{
			Code: usersDiffer, Flag: risk.Downtime, Remedy: "compare ACL LIST on the two and make them alike",
			Subject: string(min(node.ID, master.ID) + max(node.ID, master.ID)), // the same both ways, since a restart fails over and back
			Message: fmt.Sprintf("clients of %s could be refused by %s, where %s", master, node, strings.Join(differences, ", and ")),
		})
	}
}

func checkNotExposed(node, master *cluster.Node, facts Facts) error {
	if theirs, known := facts[master.ID].Users["default"]; known && !theirs.IsOpen() && facts[node.ID].Users["default"].IsOpen() {
		return fmt.Errorf("%s needs no password and %s does, so anyone could read its data there; give it the cluster's password first", node, master)
	}
	return nil
}

func (f Facts) lockedOut(node, master *cluster.Node) bool {
	needsLogin := f[master.ID].Settings["requirepass"] != ""
	if user, known := f[master.ID].Users["default"]; known { // requirepass does not show a password from an ACL file
		needsLogin = user.NeedsLogin()
	}
	masterAuth, known := f[node.ID].Settings["masterauth"]
	return needsLogin && known && masterAuth == ""
}

// MissingLibraries returns the wanted function libraries that a node lacks. Both maps have the code
// of each library by its name. own is nil if it is unknown.
func MissingLibraries(own, wanted map[string]string) []Library {
	had := slices.Collect(maps.Keys(own))
	missing := list.Filter(slices.Sorted(maps.Keys(wanted)), func(name string) bool { return own != nil && !slices.Contains(had, name) })
	return list.Map(missing, func(name string) Library { return Library{name, wanted[name]} })
}
