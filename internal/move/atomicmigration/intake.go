package atomicmigration

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A server hands a job's slots over without waiting for the target's replicas, so a crash of the
// target loses what they have yet to take in. A job is therefore no larger than what they have shown
// that they take in within atStake.
const (
	atStake = 100 * time.Millisecond
	// Before they have shown anything, their link is taken to carry 1 MB a second.
	firstJobBytes = 100 << 10
	sampleEvery   = 3 * time.Millisecond
)

// intake is what the replicas of one target take in within atStake. It is safe for concurrent use.
type intake struct {
	mu    sync.Mutex
	bytes int64 // 0 until it is measured
}

func (in *intake) limit() int64 {
	in.mu.Lock()
	defer in.mu.Unlock()
	return cmp.Or(in.bytes, firstJobBytes)
}

// sample is the offset of the replica that is furthest behind.
type sample struct {
	at     time.Time
	offset int64
}

// measure watches the replicas during a job of so many bytes. Call done once they have caught up.
func (in *intake) measure(ctx context.Context, replicas []endpoint.Endpoint, bytes int64) (done func()) {
	if len(replicas) == 0 || bytes == 0 {
		return func() {}
	}
	var samples []sample
	take := func() {
		offsets := cluster.AskAll(replicas, func(replica endpoint.Endpoint) int64 {
			info, _ := replica.Conn.WithTimeout(atStake).Info(ctx, "replication") // one that does not answer gives no sample
			return info.Int("slave_repl_offset")
		})
		samples = append(samples, sample{time.Now(), slices.Min(offsets)})
	}
	take()
	stop := poll.Every(sampleEvery, take)
	return func() {
		stop()
		take()
		shown := bytesAtStake(slices.DeleteFunc(samples, func(s sample) bool { return s.offset == 0 }), bytes)
		in.mu.Lock()
		defer in.mu.Unlock()
		if shown > in.bytes || bytes >= in.bytes/8 { // a small job cannot show much
			in.bytes = shown
		}
	}
}

// bytesAtStake scales a job's bytes by the shortest time in which the replicas took in half of it.
// The rest of the time they may have been waiting for the job to begin or to end.
func bytesAtStake(samples []sample, bytes int64) int64 {
	if len(samples) < 2 {
		return 0
	}
	half, shortest := min(samples[len(samples)-1].offset-samples[0].offset, bytes)/2, time.Duration(math.MaxInt64)
	for first, last := 0, 1; last < len(samples); last++ {
		for ; first < last && samples[last].offset-samples[first].offset >= half; first++ {
			shortest = min(shortest, samples[last].at.Sub(samples[first].at))
		}
	}
	return int64(float64(bytes) / 2 * float64(atStake) / float64(max(shortest, sampleEvery)))
}
