package migrate

import "time"

const (
	// If the target hangs, each MIGRATE of a burst blocks the source for its own
	// timeout, and all of them together must stay below the failure timeout.
	maxCommandsPerBurst = 6
	maxKeysPerBurst     = listingSize
	// Noise alone must not shrink a burst below this much data.
	smallestBurstBytes = 32 << 10
)

// pace sizes bursts by time. A source serves nobody while it runs one.
//
// A burst is taken to cost a fixed time for each MIGRATE, mostly the round trip
// between the nodes, and a time for each key. The first round trip is free,
// since no choice avoids it.
type pace struct {
	maxStall time.Duration
	fewest   int

	toSource   time.Duration // rcm's own round trip, during which nobody waits
	perCommand time.Duration
	perKey     time.Duration
	ceiling    int // on keys, so that bursts grow step by step
}

func newPace(maxStall time.Duration, bytesPerKey int64) pace {
	fewest := int(min(max(smallestBurstBytes/max(bytesPerKey, 1), 1), 16))
	return pace{maxStall: maxStall, fewest: fewest, ceiling: fewest}
}

// room returns how many keys one more MIGRATE may add to a burst.
func (p *pace) room(commands, keys int) int {
	if commands > 0 && (p.perKey == 0 || commands == maxCommandsPerBurst) {
		return 0
	}
	room := p.ceiling - keys
	if p.perKey > 0 {
		left := p.maxStall - time.Duration(commands)*p.perCommand - time.Duration(keys)*p.perKey
		room = min(room, int(left/p.perKey))
	}
	if commands == 0 {
		return max(room, p.fewest)
	}
	return room
}

// notePing records a round trip to the source that did no work there.
func (p *pace) notePing(took time.Duration) {
	if p.toSource == 0 || took < p.toSource {
		p.toSource = took
	}
}

func (p *pace) noteBurst(commands, keys int, took time.Duration) {
	stall := max(took-p.toSource, time.Microsecond)
	// The quickest MIGRATE so far is the best guess at the fixed time.
	if each := stall / time.Duration(commands) * 7 / 8; p.perCommand == 0 || each < p.perCommand {
		p.perCommand = each
	}
	perKey := max((stall-time.Duration(commands)*p.perCommand)/time.Duration(keys), 1)
	if perKey > p.perKey { // quick to slow down, slow to speed up
		p.perKey += (perKey - p.perKey + 1) / 2
	} else {
		p.perKey -= (p.perKey - perKey) / 8
	}
	p.ceiling = min(max(p.ceiling, 2*keys), maxKeysPerBurst)
}
