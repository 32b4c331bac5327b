// Package gate holds the checks of the steps that can lose data or stop clients. Each step has one
// gate: a pure function from a snapshot and [Facts] to a [Verdict] or a refusal. The function that
// sends a step's commands requires that verdict, so no command can skip the gate.
package gate

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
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

// Settings returns the names of the settings that the gates read.
func Settings() []string {
	return []string{
		"aclfile", "appendfsync", "cluster-announce-ip", "cluster-preferred-endpoint-type", "masterauth",
		"min-replicas-to-write", MarkSetting, "requirepass", "save", "tls-cluster",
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

// riskOf returns a risk that is about one node.
func riskOf(code risk.Code, flag risk.Flag, node *cluster.Node, message, remedy string) []risk.Risk {
	return []risk.Risk{{Code: code, Flag: flag, Subject: string(node.ID), Message: message, Remedy: remedy}}
}

// shardOf returns the reachable nodes of a shard, without the excepted ones.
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
