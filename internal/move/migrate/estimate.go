package migrate

import (
	"cmp"
	"time"
)

// Forecast guesses, on the slow side, how long MIGRATE takes for a slot.
type Forecast struct {
	MaxStall       time.Duration
	BytesPerSecond int64 // of one source
}

// OpenTime returns how long a slot stays open, and whether it is too big for one burst.
// The round trip is taken to be the same between rcm and a node as between two nodes.
func (f Forecast) OpenTime(keys, bytes int64, roundTrip time.Duration) (open time.Duration, tooBig bool) {
	maxStall := cmp.Or(f.MaxStall, DefaultMaxStall)
	work := (time.Duration(keys)*slowKey + time.Duration(bytes)*slowByte) / 2
	bursts := max(min(int64(2*work/maxStall), keys), 1+(keys-1)/listingSize)
	open, tooBig = work+time.Duration(2*bursts)*roundTrip, work > wholeSlotLeeway*maxStall || keys > listingSize
	if f.BytesPerSecond > 0 && keys > 1 && bytes > f.BytesPerSecond/burstsPerSecond {
		return max(open, time.Duration(float64(bytes)/float64(f.BytesPerSecond)*float64(time.Second))), true
	}
	return open, tooBig
}
