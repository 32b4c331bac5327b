package health

// Code names a kind of finding. Scripts match codes, so they never change.
type Code string

// The codes. docs/findings.md explains each.
const (
	UncoveredSlots  Code = "uncovered-slots"
	MultipleOwners  Code = "multiple-owners"
	OpenSlots       Code = "open-slots"
	Disagreement    Code = "disagreement"
	StrayKeys       Code = "stray-keys"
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
		FailedNode, ForeignLock, FunctionsDiffer, Handshake, HostMajority, Locked, ModulesDiffer, MultipleOwners,
		NearMaxMemory, NoFailover, NoMasterAuth, NoReplica, NotAMember, NotChecked, OpenSlots,
		RefusesWrites, RepeatedResyncs, ReplicaDiverged, ReplicaErrors, ReplicaLag, ReplicaLinkDown,
		ReplicaSyncing, SettingsDiffer, ShardInOneZone, ShardOnOneHost, SingleHost, Skew,
		SmallBacklog, SmallReplica, SplitBrain, StaleAddress, Stranger, StrayKeys,
		UncoveredSlots, UnknownPeer, UnreachableNode, UnreachableOwner, UsersDiffer, VersionsDiffer,
		WrongSource, ZoneMajority,
	}
}
