package ui

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// PlacementWarnings returns a warning for each kind of placement goal that a layout misses.
func PlacementWarnings(risks []placement.Risk) []string {
	formats := map[placement.RiskKind]string{
		placement.SharedHost:   "two nodes of a shard share a host (%s), so they can fail together",
		placement.SharedZone:   "two nodes of a shard share a zone (%s), so they can fail together",
		placement.HostMajority: "losing one host (%s) leaves no majority of masters, and no failover",
		placement.ZoneMajority: "losing one zone (%s) leaves no majority of masters, and no failover",
	}
	var warnings, places []string
	for i, risk := range risks {
		places = append(places, risk.Place)
		if i+1 == len(risks) || risks[i+1].Kind != risk.Kind {
			warnings, places = append(warnings, fmt.Sprintf(formats[risk.Kind], phrase.List(places))), nil
		}
	}
	return warnings
}

// MembershipStep is a step of a change to nodes or roles, as it begins.
type MembershipStep membership.Step

// String returns the step as a sentence.
func (s MembershipStep) String() string {
	switch s.Action {
	case membership.AssignSlots:
		return "Assigning slots and epochs."
	case membership.Join:
		if s.Node == nil {
			return "Joining the nodes."
		}
		return fmt.Sprintf("Joining %s to the cluster.", s.Node)
	case membership.CopyFunctions:
		return fmt.Sprintf("Copying functions from %s.", s.Peer)
	case membership.CopyUsers:
		return fmt.Sprintf("Copying the ACL users that %s lacks from %s.", s.Node, s.Peer)
	case membership.Unmark:
		return fmt.Sprintf("Clearing the evacuation mark of %s.", s.Node)
	case membership.Replicate:
		return fmt.Sprintf("Making %s a replica of %s.", s.Node, s.Peer)
	case membership.Promote:
		return fmt.Sprintf("Promoting %s in place of %s.", s.Node, s.Peer)
	case membership.Forget:
		return fmt.Sprintf("Telling every node to forget %s.", s.Node)
	case membership.Reset:
		return fmt.Sprintf("Resetting %s.", s.Node)
	case membership.Restart:
		return fmt.Sprintf("Restarting %s.", s.Node)
	case membership.ShutDown:
	}
	return fmt.Sprintf("Shutting down %s.", s.Node)
}

// Classic returns redis-cli's lines for the step.
func (s MembershipStep) Classic() Text {
	const waiting = "Waiting for the cluster to join"
	switch s.Action {
	case membership.AssignSlots:
		return Text{">>> Nodes configuration updated", ">>> Assign a different config epoch to each node"}
	case membership.Join:
		if s.Node == nil {
			return Text{">>> Sending CLUSTER MEET messages to join the cluster", waiting}
		}
		return Text{fmt.Sprintf(">>> Send CLUSTER MEET to node %s to make it join the cluster.", classicName(s.Node.Address)), waiting}
	case membership.CopyFunctions:
		return Text{">>> Getting functions from cluster", fmt.Sprintf(">>> Send FUNCTION LOAD to %s", classicName(s.Node.Address))}
	case membership.Replicate:
		return Text{fmt.Sprintf(">>> Configure node as replica of %s.", classicName(s.Peer.Address))}
	case membership.Forget:
		return Text{">>> Sending CLUSTER FORGET messages to the cluster..."}
	case membership.Reset:
		return Text{">>> Sending CLUSTER RESET SOFT to the deleted node."}
	case membership.Promote, membership.ShutDown, membership.Restart, membership.CopyUsers, membership.Unmark:
	}
	return Text{">>> " + s.String()}
}
