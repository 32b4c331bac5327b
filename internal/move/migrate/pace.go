package migrate

import (
	"time"
)

const (
	// If the target hangs, each MIGRATE of a burst blocks the source for its own
	// timeout, and all of them together must stay below the failure timeout.
	maxCommandsPerBurst = 6
	maxKeysPerBurst     = 4096
	// Jitter alone must not shrink a burst below fewKeys or fewBytes, so a burst that
	// small may take leeway times its budget.
	fewKeys, fewBytes, leeway = 16, 32 << 10, 3
	// A burst that moves a whole slot may take this many times the maximum stall.
	wholeSlotLeeway = 2

	// Keys that take longer than this call for a probe: see pace.
	slowKey, slowByte = 40 * time.Microsecond, 20 * time.Nanosecond
	probeEvery        = 8

	// Bursts to one target take turns. It loads one at a time, and a source that waits for it serves
	// nobody and keeps its slot open. With two, one source writes its keys while the target loads another's.
	burstsAtOnce, wholeTurn = 2, 1 << 10
)

// pace sizes bursts by time. A source serves nobody while it runs one.
//
// A burst is taken to cost a fixed time for each MIGRATE, mostly the round trip
// between the nodes, and a time for each further key. The first MIGRATE's fixed
// time is free, since no choice avoids it.
//
// A slow link or a busy target looks just like slow keys, but calls for larger
// bursts and not smaller ones. A burst of one key, the probe, tells them apart.
type pace struct {
	maxStall, slow time.Duration
	few            int

	toSource   time.Duration // rcm's own round trip, during which nobody waits
	perCommand time.Duration
	perKey     time.Duration
	recent     [2]time.Duration // the time for a key in the last two bursts
	ceiling    int              // on keys, so that bursts grow step by step
	sinceProbe int
}

func newPace(maxStall time.Duration, bytesPerKey int64) pace {
	slow := slowKey + time.Duration(bytesPerKey)*slowByte
	few := int(min(max(fewBytes/max(bytesPerKey, 1), 1), fewKeys))
	return pace{maxStall: maxStall, slow: slow, few: few, perKey: slow / 2, recent: [2]time.Duration{slow / 2, slow / 2}, ceiling: 8 * few}
}

// room returns how many keys one more MIGRATE may add to a burst.
func (p *pace) room(commands, keys int) int {
	if isProbe := p.perCommand == 0 || p.perKey > p.slow && p.sinceProbe >= probeEvery; isProbe || commands == maxCommandsPerBurst {
		return max(1-commands, 0)
	}
	// Keys get only a part of the time, since their cost varies from burst to burst.
	left := min(p.budget()-time.Duration(commands)*p.perCommand, p.budget()/2) - time.Duration(keys)*p.perKey
	room := int(left / p.perKey)
	if commands == 0 {
		room = max(room, min(int(leeway*left/p.perKey), p.few), 1)
	}
	return min(room, p.ceiling-keys)
}

// fitsAlone reports whether a slot should go in one burst even if it exceeds room. A
// half-moved slot makes clients' commands fail, whereas a long burst only delays them.
// A single slow burst is ignored, since it was most likely a big key or a stalled node.
func (p *pace) fitsAlone(keys int) bool {
	return p.perCommand > 0 && keys <= p.ceiling && time.Duration(keys)*min(p.recent[0], p.recent[1]) <= wholeSlotLeeway*p.maxStall
}

// budget returns how long a burst may take. Where all links are slow, it adds the two round trips
// that a burst and its claim cost. Without that allowance each MIGRATE would be a burst of its own.
func (p *pace) budget() time.Duration {
	return p.maxStall + 2*min(p.toSource, p.perCommand, p.maxStall)
}

func (p *pace) noteBurst(commands, keys int, took time.Duration) {
	stall := max(took-p.toSource, time.Microsecond)
	each := stall / time.Duration(commands)
	if p.perCommand == 0 || each < p.perCommand {
		p.perCommand = max(each, 1)
	}
	if keys == commands {
		p.perCommand += (each - p.perCommand) / 2
		// One key per MIGRATE shows no cost per key, so the estimate decays until larger bursts are tried again.
		p.perKey, p.sinceProbe = max(min(p.perKey-p.perKey/8, each), 1), 0
		return
	}
	perKey := max((stall-time.Duration(commands)*p.perCommand)/time.Duration(keys-commands), 1)
	p.recent = [2]time.Duration{p.recent[1], perKey}
	if perKey > p.perKey { // quick to slow down, slow to speed up
		p.perKey += (perKey - p.perKey + 1) / 2
	} else {
		p.perKey -= (p.perKey - perKey) / 4
	}
	p.ceiling = min(max(p.ceiling, 2*keys), maxKeysPerBurst)
	p.sinceProbe++
}

// shareOfTurn returns what a burst takes of its target's turns. On a slow link it mostly waits for
// the network, so it takes only a part of one. With alone, it takes them all.
func (p *pace) shareOfTurn(alone bool) int64 {
	if alone {
		return burstsAtOnce * wholeTurn
	}
	return max(wholeTurn/int64(1+p.toSource/time.Millisecond), 1)
}
