package copier

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/transfer/target"
)

// Outcome is what has become of a key.
type Outcome uint8

// The outcomes.
const (
	undecided Outcome = iota
	Copied
	Present  // the target had it with this value, or from this job
	Skipped  // the target keeps another value
	Gone     // the source does not have it
	Failed   // see the item's problem
	Unsteady // it changed while a mirror read it, so it has to be named again

	redirected // or put off, by the source of a mirror
)

// The problems that callers tell apart.
var (
	ErrMissing      = errors.New("it is missing from the target")
	ErrSurplus      = errors.New("the source does not have it")
	ErrOtherType    = fmt.Errorf("its type %w", errDifferent)
	ErrOtherValue   = fmt.Errorf("its value %w", errDifferent)
	ErrOtherExpiry  = fmt.Errorf("its expiry %w", errDifferent)
	ErrIncomparable = content.UnfitError("it cannot be compared with the target's key: rcm can read it only as a dump, and got no two dumps that match")
)

var (
	errDifferent = errors.New("differs on the target")
	errChanged   = errors.New("it kept changing while it was read")
	errGone      = errors.New("the key has left the source")
	errNotStored = errors.New("the target answered OK and does not have it, so it stays on the source")
)

type form uint8

const (
	unread form = iota
	plain       // a string, as GET returns it
	dumped      // as DUMP returns it
	single      // not at all: the key is left to finishSingly
)

// Item is a key in a batch, and what has become of it.
type Item struct {
	Key      string
	Database int // on the source
	Master   *target.Master
	Size     int64 // of the value, as it was sent
	Problem  error
	Losses   []content.Loss // the state that the key has on the source and lacks on the target
	Outcome  Outcome

	Verified, Different bool
	Deleted             bool // from the source, by a move
	Removed             bool // from the target, by a mirror
	Stream              bool // only a mirror always knows this
	Volatile            bool // it differs only in what can change on the source without a report

	form    form
	exists  bool // the target has a key of this name
	refused bool // its value cannot travel as a dump
	rebuilt bool // it has gone by type

	value    []byte        // in the copier's arena
	kind     string        // as TYPE gave it to finishSingly
	usage    int64         // of memory on the source, if known
	onTarget int64         // the size of the value there, if a comparison has seen it
	ttl      int64         // as PTTL gave it
	readAt   int64         // by the job's clock, just before PTTL
	took     time.Duration // in finishSingly
}

// OnTarget reports whether the target is known to hold the key.
func (it *Item) OnTarget() bool { return it.Outcome == Copied || it.Outcome == Present }

// Bytes is the larger of the value's size as it was sent and in the source's memory.
func (it *Item) Bytes() int64 { return max(it.Size, it.usage) }

// Cost is how long a copy keeps the two servers busy. Unless it goes by type, that is estimated
// from its size, so that a busy moment does not count.
func (it *Item) Cost() time.Duration {
	const perKey, perStringByte, perDumpByte = 10 * time.Microsecond, 5 * time.Nanosecond, 40 * time.Nanosecond
	asDump := perKey + time.Duration(max(it.Size, it.usage/2))*perDumpByte // compressed, so its size in memory may say more
	switch {
	case it.form == plain:
		return perKey + time.Duration(it.Size)*perStringByte
	case it.form == dumped:
		return asDump
	case it.rebuilt:
		return it.took
	}
	return min(it.took, asDump)
}

// memory is an upper bound on the memory that the key will take on the target.
func (it *Item) memory() int64 {
	const worstExpansion = 16 // of a dump whose size in memory is not known
	usage := int64(len(it.Key)) + it.Size
	if it.form != plain {
		usage += cmp.Or(it.usage, worstExpansion*it.Size)
	}
	return usage + usage/4 + target.KeyOverhead
}

func (it *Item) inArena() bool {
	return (it.form == plain || it.form == dumped) && it.Outcome != redirected
}

func (it *Item) body() []byte {
	if it.form == dumped {
		return rdb.Body(it.value)
	}
	return it.value
}

func (it *Item) readCommand() string {
	if it.form == dumped {
		return "DUMP"
	}
	return "GET"
}

const (
	// What PTTL answers for a key without a TTL, and for one that does not exist.
	noExpiry, noSuchKey = -1, -2

	// A server adds a TTL to its clock, and RESTORE answers OK and stores nothing if the sum
	// overflows. So an expiry this many milliseconds away is sent as a point in time.
	farFuture = math.MaxInt64 / 2

	// A key with fewer milliseconds left may have expired on one side and not yet on the other.
	aboutToExpire = 5000
)

// expiry is when a copy is to expire. The zero value is never.
type expiry struct {
	ms       int64
	absolute bool // ms counts from 1970, and not from now
}

func (it *Item) expiry(now int64) (e expiry, live bool) {
	if it.ttl < 0 {
		return expiry{}, true
	}
	left := it.ttl - (now - it.readAt)
	if left < farFuture {
		return expiry{ms: left}, left > 0
	}
	clock := time.Now().UnixMilli()
	return expiry{ms: min(left, math.MaxInt64-clock) + clock, absolute: true}, true
}

// sameExpiry compares two replies to PTTL. It needs a tolerance because they are read at
// different times, and a copy's TTL is off by the time that copying took.
func (j *Job) sameExpiry(a, b int64) bool {
	tolerance := int64(60_000)
	if j.options.ReadOnly { // it has not just copied the key, and so has no delay of its own to allow for
		tolerance = aboutToExpire
	}
	if a < 0 || b < 0 {
		return a == b
	}
	// For the far future, the difference also includes that between the servers' clocks.
	return max(a-b, b-a) <= tolerance || min(a, b) >= farFuture && max(a-b, b-a) <= (24*time.Hour).Milliseconds()
}

func expiresSoon(ttl int64) bool { return ttl >= 0 && ttl < aboutToExpire }
