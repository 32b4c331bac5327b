package compat

import (
	"context"
	"encoding/binary"
	"regexp"
	"slices"
	"strings"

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
	// ReplicatesSetSlot runs SETSLOT on the replicas first and waits for them, and crashes on it in a transaction.
	ReplicatesSetSlot = Feature{valkey: from(7, 2)}
	// SetSlotInScripts runs SETSLOT in a script, and can pause writes alone.
	SetSlotInScripts = Feature{redis: from(6, 2)}
	// AOFNeedsDefaultUser drops a transaction or a script's writes when it loads its AOF, unless the
	// default user may run those commands.
	AOFNeedsDefaultUser = Feature{redis: releases{first: release{7, 0}, fixed: release{8, 6}}}
	// SharesPause ends the pause of a manual failover on CLIENT UNPAUSE.
	SharesPause = Feature{redis: releases{first: release{6, 2}, fixed: release{7, 0}}}
	// PublishSkipsRedirect runs a transaction that has PUBLISH in a slot that it is migrating, even
	// if the keys have left. The range is all of 7.2, since distributions backport changes.
	PublishSkipsRedirect = since(7, 2)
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
	// AOFLoadCountsErrors adds harmless steps of past atomic migrations in its AOF to unexpected_error_replies.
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

const (
	// Redis and Valkey share the formats up to this one. Valkey 9 goes on from 80.
	lastSharedFormat, firstValkeyFormat = 11, 80
	unknownFormat                       = 0
)

// format is the RDB version in each value that a server dumps. A server refuses a higher one than its own.
type format struct {
	number  int
	version cluster.Version
	relaxed bool // rdb-version-check: it tries to load any
}

// formatIn reads the footer of a dump: two bytes of version, and a checksum.
func formatIn(payload string) int {
	const footer = 10
	if len(payload) < footer {
		return unknownFormat
	}
	return int(binary.LittleEndian.Uint16([]byte(payload[len(payload)-footer:])))
}

// Newer reports whether a release is newer than any that rcm knows.
func Newer(v cluster.Version) bool {
	return v.Valkey && v.AtLeast(9, 2) || !v.Valkey && v.AtLeast(8, 9)
}

// formatOfRelease is for a server that cannot be asked. It makes no guess about a release newer than rcm.
func formatOfRelease(v cluster.Version) int {
	switch {
	case !Known(v), Newer(v):
		return unknownFormat
	case v.Valkey && v.AtLeast(9, 0):
		return firstValkeyFormat
	case v.Valkey:
		return lastSharedFormat
	case v.AtLeast(8, 7):
		return 14
	case v.AtLeast(8, 5):
		return 13
	case v.AtLeast(7, 4):
		return 12
	case v.AtLeast(7, 2):
		return 11
	case v.AtLeast(7, 0):
		return 10
	}
	return 9
}

func (f format) isValkey() bool { return f.version.Valkey || f.number >= firstValkeyFormat }

// loads reports whether a server is sure to load every value that another dumps.
func (f format) loads(from format) bool {
	switch {
	case f.number == unknownFormat || from.number == unknownFormat:
		// If a server hides its version too, nothing can be judged, so it is not refused.
		hidden := f.version.Major == 0 || from.version.Major == 0
		return hidden || from.number != unknownFormat && from.number <= lastSharedFormat || isSameOrNewer(f.version, from.version)
	case f.isValkey() != from.isValkey() && from.number > lastSharedFormat:
		return false
	}
	return from.number <= f.number
}

func isSameOrNewer(v, than cluster.Version) bool {
	return v.Valkey == than.Valkey && !Older(v, than)
}

// ReleaseLoads reports whether one release is sure to load another's data. It is for planners, which cannot ask.
func ReleaseLoads(to, from cluster.Version) bool {
	return formatByRelease(to).loads(formatByRelease(from))
}

func formatByRelease(v cluster.Version) format { return format{number: formatOfRelease(v), version: v} }

// What is known of HOTKEYS START.
const (
	HotKeysReleases   = "Redis 8.6 or later"
	MaxHotKeys        = 64 // that one capture reports
	MaxHotKeysSeconds = 1_000_000
)

// CoreTypes are the types of key that every release has.
var CoreTypes = []string{"string", "list", "set", "zset", "hash", "stream"}

var (
	newerTypes = []string{"array"}
	// No command lists the types that modules add. These are those of the servers' own makers.
	moduleTypes = []string{"ReJSON-RL", "vectorset", "TSDB-TYPE", "MBbloom--", "MBbloomCF", "CMSk-TYPE", "TopK-TYPE", "TDIS-TYPE", "bloomfltr"}
	// Servers demand this form of a module's type.
	moduleTypeName = regexp.MustCompile(`^[\w-]{9}$`)
	typeSynonyms   = map[string]string{
		"json": "ReJSON-RL", "timeseries": "TSDB-TYPE", "sortedset": "zset", "sorted-set": "zset", "sorted_set": "zset",
		"geo": "zset", "hashtable": "hash", "bitmap": "string", "hyperloglog": "string",
	}
)

// TypeOrigin says where a type of key comes from.
type TypeOrigin int

// The origins.
const (
	NoSuchType    TypeOrigin = iota
	BuiltIn                  // in some release at least
	KnownModule              // a well-known module has it
	PerhapsModule            // a module could have such a name
)

// OriginOfType judges a name as SCAN's TYPE option would take it, in any case.
func OriginOfType(name string) TypeOrigin {
	same := func(known string) bool { return strings.EqualFold(known, name) }
	switch {
	case slices.ContainsFunc(slices.Concat(CoreTypes, newerTypes), same):
		return BuiltIn
	case slices.ContainsFunc(moduleTypes, same):
		return KnownModule
	case moduleTypeName.MatchString(name) && TypeMeantBy(name) == "":
		return PerhapsModule
	}
	return NoSuchType
}

// TypeMeantBy returns the servers' name for a type that people call otherwise, or "".
func TypeMeantBy(name string) string { return typeSynonyms[strings.ToLower(name)] }
