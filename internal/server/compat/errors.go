package compat

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrorClass is the texts by which servers give one reason for a refusal. The two classes
// that Go programs need too are [cluster.Unavailable] and [cluster.Transient].
type ErrorClass []string

// The state of a node or its cluster.
var (
	Loading        = ErrorClass{"LOADING"}
	Busy           = ErrorClass{"BUSY "}
	ClusterDown    = ErrorClass{"CLUSTERDOWN"}
	MasterDown     = ErrorClass{"MASTERDOWN"}
	ReadOnly       = ErrorClass{"READONLY"}
	NoReplicas     = ErrorClass{"NOREPLICAS"}
	SaveFailed     = ErrorClass{"MISCONF"}
	OutOfMemory    = ErrorClass{"OOM command"}
	TooManyClients = ErrorClass{"max number of clients"}
	InProgress     = ErrorClass{"in progress"} // a save, a rewrite or an atomic migration
	ChildActive    = ErrorClass{"Another child process is active"}
	NoConfigFile   = ErrorClass{"without a config file"}
	// NegativeTimeout is the answer to CLIENT PAUSE -1 WRITE from a server that could pause writes.
	NegativeTimeout = ErrorClass{"timeout is negative"}
)

// Logins, and commands that cannot be used.
var (
	LoginRefused   = ErrorClass{"NOAUTH", "WRONGPASS", "invalid password"}
	NeedsNoLogin   = ErrorClass{"without any password configured", "no password is set"}
	Denied         = ErrorClass{"NOPERM"}
	NoSuchDatabase = ErrorClass{"SELECT is not allowed in cluster mode", "DB index is out of range"}
	UnknownCommand = ErrorClass{"unknown command"}
	NoRESP3        = ErrorClass{"NOPROTO"}
	WrongArity     = ErrorClass{"wrong number of arguments"}
)

// Commands on keys.
var (
	Moved          = ErrorClass{"MOVED "}
	Ask            = ErrorClass{"ASK "}
	CrossSlot      = ErrorClass{"CROSSSLOT"}
	TryAgain       = ErrorClass{"TRYAGAIN"}
	KeyExists      = ErrorClass{"BUSYKEY"}
	DumpTooNew     = ErrorClass{"payload version"}
	DumpUnreadable = ErrorClass{"Bad data format"}
	KeyChanged     = ErrorClass{"WRONGTYPE", "no such key", "NOGROUP"}
	UnknownType    = ErrorClass{"unknown type name"} // Valkey's SCAN TYPE; Redis just matches no key
)

// MIGRATE, and atomic migration.
var (
	MigrateIO = ErrorClass{"IOERR"}
	// MigrateConnect means that the target was not reached, so that nothing was sent.
	MigrateConnect = ErrorClass{"connecting", "Can't connect"}
	MigrateSyntax  = ErrorClass{"KEYS option"}
	NoMigration    = ErrorClass{"No migrations ongoing"}
	// MigrationEnding means that an atomic migration has not cleaned up yet.
	MigrationEnding = ErrorClass{"atomic slot migration", "pending trim"}
)

// Commands that change the topology, and Sentinel.
var (
	UnknownNode      = ErrorClass{"Unknown node", "know about node"}
	ForgetsOwnMaster = ErrorClass{"forget my master"}
	NotAMaster       = ErrorClass{"can only replicate"}
	SlotUnassigned   = ErrorClass{"already unassigned"}
	EpochTaken       = ErrorClass{"already non-zero", "does not know any other node"}
	UnknownGroup     = ErrorClass{"No such master"}
	// RolesChanged is how SETSLOT is refused after a failover has changed roles or owners.
	RolesChanged = ErrorClass{
		"only with masters", "only with primaries", "Target node is not a", "not allowed on replica",
		"not the owner", "already the owner", "still hold keys", "slot has no owner",
	}
)

// Is reports whether err is a server's refusal of any of the classes.
func Is(err error, classes ...ErrorClass) bool {
	return slices.ContainsFunc(classes, func(class ErrorClass) bool { return cluster.Refused(err, class...) })
}

// Begins is [Is], but matches only the start of the refusal. Use it for a command on a key:
// an error may quote the key's name, and that could contain the text of a class.
func Begins(err error, classes ...ErrorClass) bool {
	refusal, _ := errors.AsType[cluster.Refusal](err)
	return slices.ContainsFunc(slices.Concat(classes...), func(text string) bool { return strings.HasPrefix(string(refusal), text) })
}

// IsGeneric reports whether a command that the server has was refused with the plain ERR
// prefix. That is about the arguments, whereas other prefixes are about the server's state.
func IsGeneric(err error) bool {
	refusal, _ := errors.AsType[cluster.Refusal](err)
	return strings.HasPrefix(string(refusal), "ERR ") && !cluster.Unavailable(err)
}

// Barred reports whether a server refuses a well-formed command for good, as hosted services do
// with commands that they disable. Each service has its own wording, but all use the prefix ERR.
func Barred(err error) bool {
	return cluster.Unavailable(err) || IsGeneric(err) && !Is(err, LoginRefused, NeedsNoLogin, TooManyClients)
}

// Redirect returns where a MOVED or an ASK points. The host is empty if it is the sender's.
func Redirect(err error) (to cluster.Address, ok bool) {
	refusal, _ := errors.AsType[cluster.Refusal](err)
	words := strings.Fields(string(refusal))
	ok = len(words) == 3 && (words[0] == "MOVED" || words[0] == "ASK") && to.UnmarshalText([]byte(words[2])) == nil
	return to, ok
}

var (
	rejectionLine  = regexp.MustCompile(`error to its AOF-loading-client: '-?(.*?)(?:' after processing the command '(.*)')?$`)
	truncationLine = regexp.MustCompile(`Truncating the AOF .*at offset (\d+)`)
)

// Replay is what a server's log says about the AOF that it has loaded.
type Replay struct {
	Rejected       int // commands
	FirstRejection string
	NeedsCluster   bool
	// Truncated means that the last file was incomplete from the offset TruncatedAt on. That is 0
	// if no whole command follows the file's snapshot.
	Truncated   bool
	TruncatedAt int64
}

// ReadReplay reads the log of a server that has started on an AOF.
func ReadReplay(log io.Reader) (r Replay, err error) {
	lines := bufio.NewScanner(log)
	for lines.Scan() {
		if match := rejectionLine.FindStringSubmatch(lines.Text()); match != nil {
			reason, command := match[1], match[2]
			if strings.HasPrefix(command, "cluster|syncslots") { // a step of an atomic migration, which changes no key
				continue
			}
			r.Rejected++
			r.FirstRejection = cmp.Or(r.FirstRejection, fmt.Sprintf("%s: %.200s", strings.ToUpper(cmp.Or(command, "one")), reason))
			r.NeedsCluster = r.NeedsCluster || strings.Contains(reason, "cluster support disabled")
		} else if match := truncationLine.FindStringSubmatch(lines.Text()); match != nil {
			r.Truncated = true
			r.TruncatedAt, _ = strconv.ParseInt(match[1], 10, 64) // on failure, 0 errs toward reporting more loss
		}
	}
	return r, lines.Err()
}

// LacksAOFDirectories reports whether a server failed to start because it does not know the
// setting appenddirname. The error must quote its log.
func LacksAOFDirectories(err error) bool {
	return strings.Contains(err.Error(), "appenddirname") && strings.Contains(err.Error(), "Bad directive")
}
