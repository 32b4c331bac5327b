package compat

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Feature is a command, a behaviour or a bug that some releases have. It is judged by the
// version, so use it only where the server cannot be asked, or to decide what to ask.
type Feature struct{ redis, valkey releases }

// The commands and options that a release may lack.
var (
	ACL               = since(6, 0)                                    // users, with AUTH2 in MIGRATE
	ModulesInInfo     = since(6, 0)                                    // the modules section of INFO
	StreamInfoFull    = since(6, 0)                                    // XINFO STREAM FULL
	CreateConsumer    = since(6, 2)                                    // XGROUP CREATECONSUMER
	Functions         = since(7, 0)                                    // the FUNCTION command
	ConfigGetMany     = since(7, 0)                                    // CONFIG GET with several names
	SubcommandStats   = since(7, 0)                                    // a line in INFO commandstats for each subcommand
	StreamCounters    = since(7, 0)                                    // ENTRIESREAD, ENTRIESADDED and MAXDELETEDID
	HashFieldTTLs     = Feature{redis: from(7, 4), valkey: from(9, 0)} // HPEXPIRETIME, HPEXPIRE and the like
	IdempotentStreams = Feature{redis: from(8, 6)}                     // XADD IDMP and XCFGSET
	ReleasedEntries   = Feature{redis: from(8, 8)}                     // XNACK: a pending entry without a consumer
	SlotStats         = Feature{redis: from(8, 2), valkey: from(8, 0)} // CLUSTER SLOT-STATS
	ClusterDatabases  = Feature{valkey: from(9, 0)}                    // databases other than 0 in cluster mode
	MigrateSlots      = Feature{valkey: from(9, 0)}                    // atomic migration by CLUSTER MIGRATESLOTS
	MigrationImport   = Feature{redis: from(8, 4)}                     // atomic migration by CLUSTER MIGRATION IMPORT
)

// The ways in which releases act differently on the same command.
var (
	// BroadcastsClaims tells all peers at once when SETSLOT NODE ends an import.
	BroadcastsClaims = since(6, 2)
	// AnnouncesDemotion tells all peers at once when it becomes a replica on losing its last slot.
	AnnouncesDemotion = Feature{redis: from(8, 0), valkey: from(8, 0)}
	// GossipsForget passes CLUSTER FORGET on to its peers, which then ban the ID for a minute.
	GossipsForget = since(7, 2)
	// ReplicatesSetSlot runs SETSLOT on the replicas first and waits for them. It crashes
	// on SETSLOT in a transaction.
	ReplicatesSetSlot = Feature{valkey: from(7, 2)}
	// TakesAbandonedImports claims a slot that it is importing once the source lets it go.
	TakesAbandonedImports = Feature{valkey: from(7, 2)}
	// PromotionDeletesStrays deletes, on promotion, the keys of other shards' slots.
	PromotionDeletesStrays = Feature{valkey: from(7, 2)}
	// LoadsMastersEpoch gives a replica that restarts its master's config epoch as its own.
	LoadsMastersEpoch = Feature{redis: releases{first: release{6, 0}, fixed: release{7, 0, 3}}}
	// FailoverNeedsShardID can hang on a failover between nodes to which it gives different shard IDs.
	// Such a server gives a replica its master's shard ID, so waiting makes the IDs agree.
	FailoverNeedsShardID = Feature{valkey: from(9, 0)}
	// RestartsElections never counts the votes of an earlier election.
	RestartsElections = Feature{valkey: from(8, 1)}
	// CLIAllowsFewMasters comes with a CLI that creates fewer than three masters if asked to.
	CLIAllowsFewMasters = Feature{valkey: from(8, 1)}
	// CLIConfirmsRemoval comes with a CLI whose latest release ends del-node with an [OK] line.
	CLIConfirmsRemoval = Feature{valkey: from(7, 2)}
	// HidesStrays counts and lists no key in a slot that it neither owns nor imports.
	HidesStrays = Feature{redis: from(8, 4)}
	// AOFLoadCountsErrors adds harmless steps of past atomic migrations to
	// unexpected_error_replies when it loads its AOF.
	AOFLoadCountsErrors = Feature{valkey: from(9, 0)}
	// MigrateSkipsPassword does not take a password of "keys" for MIGRATE's KEYS option.
	MigrateSkipsPassword = Feature{redis: releases{first: release{7, 0, 6}}, valkey: from(7, 2)}
	// DropsNewestSlots can delete, once promoted, the keys of the slots that its master took
	// last. The range is all of 7.0, since distributions backport the change of 7.0.13.
	DropsNewestSlots = Feature{redis: releases{first: release{7, 0}, fixed: release{7, 2}}}
	// ScriptsObeyMinReplicas refuses a script's writes too when min-replicas-to-write is not met.
	ScriptsObeyMinReplicas = since(7, 0)
	// CountsExecAsChange adds one more to rdb_changes_since_last_save for a transaction that writes.
	CountsExecAsChange = Feature{redis: releases{first: release{1, 0}, fixed: release{7, 0}}}
)

// In reports whether a version has the feature. An unknown version has none.
func (f Feature) In(v cluster.Version) bool {
	r, this := f.redis, release{v.Major, v.Minor, v.Patch}
	if v.Valkey {
		r = f.valkey
	}
	return r.first != nil && slices.Compare(this, r.first) >= 0 && (r.fixed == nil || slices.Compare(this, r.fixed) < 0)
}

// On reports whether a node has the feature.
func (f Feature) On(node *cluster.Node) bool { return f.In(node.Info.Version()) }

// Known reports whether a server has told its version.
func Known(v cluster.Version) bool { return v.Major > 0 }

// Older reports whether a version has a lower number than another, whatever their products.
func Older(v, than cluster.Version) bool { return !v.AtLeast(than.Major, than.Minor) }

// release is a major, a minor and perhaps a patch number.
type release []int

// releases is the range from first up to, but not including, fixed. The zero value is empty.
type releases struct{ first, fixed release }

func from(major, minor int) releases { return releases{first: release{major, minor}} }

// since is for the history that both products share, up to Redis 7.2.
func since(major, minor int) Feature { return Feature{from(major, minor), from(major, minor)} }

// Product returns the name by which a server's own CLI calls it.
func Product(node *cluster.Node) string {
	if node.Info.Version().Valkey {
		return "Valkey"
	}
	return "Redis"
}

// VersionFromHello returns the field of INFO that has a server's version. No ACL can deny HELLO.
func VersionFromHello(ctx context.Context, server cluster.Conn) cluster.Info {
	hello := server.Do(ctx, "HELLO").Fields()
	if product := hello["server"].Text(); product == "redis" || product == "valkey" {
		return cluster.Info{product + "_version": hello["version"].Text()}
	}
	return nil
}
