package health

import "slices"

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

// Split parts the findings that have any of the codes from the others.
func Split(findings []Finding, codes []Code) (with, others []Finding) {
	for _, f := range findings {
		if slices.Contains(codes, f.Code) {
			with = append(with, f)
		} else {
			others = append(others, f)
		}
	}
	return with, others
}
