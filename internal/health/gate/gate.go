// Package gate holds the checks of the steps that can lose data or stop clients. Each step has one
// gate, a pure function from a snapshot and [Facts] to a [Verdict] or a refusal. The functions that
// send a step's commands take the gate's result, so no command can leave the gate out.
package gate

import (
	"errors"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Facts is what a snapshot does not show, by node. A gate passes over what is not known.
type Facts map[cluster.NodeID]NodeFacts

// NodeFacts is what one node has said. A field is empty if the node would not say.
type NodeFacts struct {
	// Settings has those of [Settings]. A password in it is only "set" or "".
	Settings cluster.Info
	Users    map[string]health.User
	// UserNames is there without Users if rcm may run ACL USERS and not ACL LIST.
	UserNames []string
	Libraries map[string]string // the code of each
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

// has keeps a target with many sources from having the same risk for each.
func (v *Verdict) has(code risk.Code, subject cluster.NodeID) bool {
	return slices.ContainsFunc(v.Risks, func(r risk.Risk) bool { return r.Code == code && strings.Contains(r.Subject, string(subject)) })
}

// riskOf returns a risk that is about one node.
func riskOf(code risk.Code, flag risk.Flag, node *cluster.Node, message, remedy string) []risk.Risk {
	return []risk.Risk{{Code: code, Flag: flag, Subject: string(node.ID), Message: message, Remedy: remedy}}
}

// shardOf returns the nodes that answer among a master and its replicas, but for some.
func shardOf(s *cluster.Snapshot, master cluster.NodeID, except ...*cluster.Node) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool {
		return n.Reachable() && (n.ID == master || n.IsReplica() && n.MasterID == master) &&
			!slices.ContainsFunc(except, func(other *cluster.Node) bool { return other.ID == n.ID })
	})
}
