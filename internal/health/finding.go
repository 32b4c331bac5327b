// Package health finds what is wrong with a cluster. It is pure: a snapshot goes in, and named
// findings come out.
//
// check.go lists the checks, and says what they need and how one builds a finding. They are in files by subject:
//
//   - slots: who owns each slot, where its keys are, and what a running move explains
//   - nodes: masters that do not serve, other members, and servers that are not members
//   - replication: whom a replica copies, and whether its shard would survive the loss of a master, host or zone
//   - capacity: maxmemory, and balance
//   - drift: settings, versions and ACL users that differ between nodes
package health

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Severity says how much a finding matters.
type Severity string

// The severities, gravest first.
const (
	Error   Severity = "error"   // fails a check
	Warning Severity = "warning" // fails a strict check
	Note    Severity = "note"    // fails nothing
)

// Finding is one thing that is wrong, or could go wrong.
type Finding struct {
	Code     Code
	Severity Severity
	Message  string   // one sentence that states the problem
	Details  []string // evidence, or what could happen; a line each
	Nodes    []*cluster.Node
	Slots    cluster.SlotSet
	Mend     string // [MendOf] as a string, for the Go API

	mend advice.Text
}

// MendOf returns the command to run or, where there is none, what to do.
func MendOf(f Finding) advice.Text {
	if f.mend == nil { // a user of the Go API made the finding
		return advice.Textf("%s", f.Mend)
	}
	return f.mend
}

// Errors returns the findings of severity Error, less those with the given codes.
func Errors(findings []Finding, except ...Code) []Finding {
	return list.Filter(findings, func(f Finding) bool { return f.Severity == Error && !slices.Contains(except, f.Code) })
}

// Split separates the findings that have any of the codes from the others.
func Split(findings []Finding, codes []Code) (with, others []Finding) {
	return list.Split(findings, func(f Finding) bool { return slices.Contains(codes, f.Code) })
}

// SortBySeverity orders findings by severity, and otherwise leaves them as they are.
func SortBySeverity(findings []Finding) {
	order := []Severity{Error, Warning, Note}
	slices.SortStableFunc(findings, func(a, b Finding) int { return slices.Index(order, a.Severity) - slices.Index(order, b.Severity) })
}

// UnhealthyError refuses an operation, and lists the findings that block it.
type UnhealthyError struct{ Findings []Finding }

func (e *UnhealthyError) Error() string { return e.Unwrap().Error() }

// Unwrap returns the same message as an error that keeps its commands as values.
func (e *UnhealthyError) Unwrap() error {
	var lines []advice.Text
	for _, f := range e.Findings {
		lines = append(lines, advice.Textf("%s: %s", f.Code, f.Message), advice.Textf("  mend: %s", MendOf(f)))
	}
	return advice.List("the cluster has problems that must be mended first:", lines).Err(nil)
}

// Require returns an [*UnhealthyError] if the snapshot has errors with other than the given codes.
func Require(s *cluster.Snapshot, except ...Code) error {
	if findings := Errors(Check(s), except...); len(findings) > 0 {
		return &UnhealthyError{findings}
	}
	return nil
}

// Code names a kind of finding. Scripts match codes, so they never change.
type Code string

// The codes. docs/findings.md explains each.
const (
	UncoveredSlots  Code = "uncovered-slots"
	MultipleOwners  Code = "multiple-owners"
	OpenSlots       Code = "open-slots"
	Disagreement    Code = "disagreement"
	StrayKeys       Code = "stray-keys"
	LeftoverCopies  Code = "leftover-copies"
	AtomicMigration Code = "atomic-migration"

	UnreachableOwner Code = "unreachable-owner"
	RefusesWrites    Code = "refuses-writes"
	ClusterDown      Code = "cluster-down"
	UnreachableNode  Code = "unreachable-node"
	Stranger         Code = "stranger"
	StaleAddress     Code = "stale-address"
	FailedNode       Code = "failed-node"
	Handshake        Code = "handshake"
	UnknownPeer      Code = "unknown-peer"
	NotAMember       Code = "not-a-member"

	ChainedReplica  Code = "chained-replica"
	WrongSource     Code = "wrong-replication-source"
	ReplicaLinkDown Code = "replica-link-down"
	ReplicaSyncing  Code = "replica-syncing"
	ReplicaLag      Code = "replica-lag"
	ReplicaDiverged Code = "replica-diverged"
	ReplicaErrors   Code = "replica-errors"
	NoMasterAuth    Code = "no-masterauth"
	SmallBacklog    Code = "small-backlog"
	RepeatedResyncs Code = "repeated-resyncs"
	NoReplica       Code = "no-replica"
	NoFailover      Code = "no-failover"
	SplitBrain      Code = "split-brain"

	SingleHost     Code = "single-host"
	ShardOnOneHost Code = "shard-on-one-host"
	ShardInOneZone Code = "shard-in-one-zone"
	HostMajority   Code = "host-majority"
	ZoneMajority   Code = "zone-majority"
	CrowdedHost    Code = "crowded-host"
	NearMaxMemory  Code = "near-maxmemory"
	SmallReplica   Code = "small-replica"
	Skew           Code = "skew"
	EmptyMaster    Code = "empty-master"

	SettingsDiffer  Code = "settings-differ"
	VersionsDiffer  Code = "versions-differ"
	ModulesDiffer   Code = "modules-differ"
	FunctionsDiffer Code = "functions-differ"
	UsersDiffer     Code = "users-differ"

	Locked      Code = "locked"
	ForeignLock Code = "foreign-lock"
	NotChecked  Code = "not-checked"
)

// Codes returns every code, in alphabetical order.
func Codes() []Code {
	return []Code{
		AtomicMigration, ChainedReplica, ClusterDown, CrowdedHost, Disagreement, EmptyMaster,
		FailedNode, ForeignLock, FunctionsDiffer, Handshake, HostMajority, LeftoverCopies, Locked, ModulesDiffer, MultipleOwners,
		NearMaxMemory, NoFailover, NoMasterAuth, NoReplica, NotAMember, NotChecked, OpenSlots,
		RefusesWrites, RepeatedResyncs, ReplicaDiverged, ReplicaErrors, ReplicaLag, ReplicaLinkDown,
		ReplicaSyncing, SettingsDiffer, ShardInOneZone, ShardOnOneHost, SingleHost, Skew,
		SmallBacklog, SmallReplica, SplitBrain, StaleAddress, Stranger, StrayKeys,
		UncoveredSlots, UnknownPeer, UnreachableNode, UnreachableOwner, UsersDiffer, VersionsDiffer,
		WrongSource, ZoneMajority,
	}
}
