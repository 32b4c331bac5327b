package atomicmigration

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A server hands a job's slots over without waiting for the target's replicas, so a crash of the
// target loses what they have yet to take in. A job is therefore no larger than what they have shown
// that they take in within atStake of their master.
const (
	atStake = 100 * time.Millisecond
	// Before they have shown anything, their link is taken to carry 1 MB a second.
	firstJobBytes = 100 << 10
	sampleEvery   = 5 * time.Millisecond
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

// sample is the offset of a master, and then that of the replica that is furthest behind.
type sample struct {
	at              time.Time
	master, replica int64
}

// measure watches a target during a job of so many bytes, beside which other sources may run theirs.
// Call done once its replicas have caught up.
func (in *intake) measure(ctx context.Context, target endpoint.Endpoint, bytes int64, sources int) (done func()) {
	if len(target.Successors()) == 0 || bytes == 0 {
		return func() {}
	}
	offset := func(node endpoint.Endpoint) int64 {
		info, _ := node.Conn.WithTimeout(time.Second).Info(ctx, "replication") // a node that does not answer counts as behind
		return info.Int("master_repl_offset")
	}
	var samples []sample
	take := func() {
		master := offset(target)
		samples = append(samples, sample{time.Now(), master, slices.Min(cluster.AskAll(target.Successors(), offset))})
	}
	take()
	stop := poll.Every(sampleEvery, take)
	return func() {
		stop()
		take()
		sent := min(max(samples[len(samples)-1].master-samples[0].master, bytes), bytes*int64(sources))
		shown := int64(float64(sent) * float64(atStake) / float64(longestLag(samples)))
		in.mu.Lock()
		defer in.mu.Unlock()
		if shown > in.bytes || shown < sent { // a small job cannot show much
			in.bytes = max(shown, 1)
		}
	}
}

// longestLag returns the most time that the replicas may have needed to reach an offset of their master.
func longestLag(samples []sample) (longest time.Duration) {
	reached := 0
	for i, s := range samples {
		for reached = max(reached, i); reached < len(samples)-1 && samples[reached].replica < s.master; {
			reached++
		}
		longest = max(longest, samples[reached].at.Sub(s.at))
	}
	return longest + sampleEvery
}
