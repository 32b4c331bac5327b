// Package health says what is wrong with a cluster's slots and nodes. It is pure: a
// snapshot goes in, and named findings come out.
package health

import (
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type (
	// Finding is one thing that is wrong. Its fields are:
	//
	//	Code     Code
	//	Severity Severity
	//	Message  string          // one sentence, for people
	//	Details  []string        // the evidence, a line each
	//	Nodes    []*cluster.Node // that it is about
	//	Slots    cluster.SlotSet // that it is about
	//	Mend     string          // the rcm command to run, or else what to do
	Finding = health.Finding

	// Code names a kind of finding, as "rcm check --json" prints it. Codes may be added, but never change.
	Code = health.Code

	// Severity says how much a finding matters.
	Severity = health.Severity

	// UnhealthyError is how Mover.Prepare in package reshard refuses a cluster. Its one
	// field, Findings, holds the errors that are in the way.
	UnhealthyError = health.UnhealthyError
)

// The severities.
const (
	Error   Severity = health.Error
	Warning Severity = health.Warning
	Note    Severity = health.Note
)

// The codes that [Check] reports. docs/findings.md explains each.
const (
	UncoveredSlots   Code = health.UncoveredSlots
	MultipleOwners   Code = health.MultipleOwners
	OpenSlots        Code = health.OpenSlots
	Disagreement     Code = health.Disagreement
	UnreachableOwner Code = health.UnreachableOwner
	UnreachableNode  Code = health.UnreachableNode
	FailedNode       Code = health.FailedNode
	Stranger         Code = health.Stranger
	Handshake        Code = health.Handshake
	UnknownPeer      Code = health.UnknownPeer
	ChainedReplica   Code = health.ChainedReplica
	WrongSource      Code = health.WrongSource
)

// Check returns what the snapshot alone shows to be wrong, gravest first. "rcm check" also
// asks the nodes for their settings and keys, and so can find more.
func Check(s *cluster.Snapshot) []Finding {
	findings := health.Check(s)
	health.SortBySeverity(findings)
	return findings
}
