package transfer

import (
	"math"
	"time"
)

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

// expiry is not live once the key has expired.
func (it *item) expiry(now int64) (e expiry, live bool) {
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
func sameExpiry(a, b int64) bool {
	const tolerance = 60_000
	if a < 0 || b < 0 {
		return a == b
	}
	// For the far future, the difference also includes that between the servers' clocks.
	return max(a-b, b-a) <= tolerance || min(a, b) >= farFuture && max(a-b, b-a) <= (24*time.Hour).Milliseconds()
}

func expiresSoon(ttl int64) bool { return ttl >= 0 && ttl < aboutToExpire }
