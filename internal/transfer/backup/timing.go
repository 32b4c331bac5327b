package backup

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MaxSpread is how far apart the snapshots of idle masters can be. Each forks within half a second
// of the time that it was meant to, if its clock is right.
const MaxSpread = 1500 * time.Millisecond

// errApart ends a round whose guesses of the delays were wrong.
var errApart = errors.New("the snapshots are too far apart")

// timing holds how long each master takes to fork after SYNC.
type timing struct {
	delays []time.Duration
	// guessed means that a master denies CONFIG, and its delay counts as 0.
	guessed bool
}

func readTiming(ctx context.Context, client *cluster.Client, masters []*cluster.Node) timing {
	var denied atomic.Bool
	delays := cluster.AskAll(masters, func(n *cluster.Node) time.Duration {
		delay, err := compat.SyncDelay(ctx, client.Conn(n))
		if err != nil {
			denied.Store(true)
		}
		return delay
	})
	return timing{delays, denied.Load()}
}

// starts returns when to send SYNC to each master, so that all fork together.
func (t timing) starts(now time.Time) (starts []time.Time) {
	longest := slices.Max(t.delays)
	if longest > 0 || t.guessed {
		now = now.Round(time.Second).Add(time.Second / 2) // the next middle of a second
	}
	for _, delay := range t.delays {
		starts = append(starts, now.Add(longest-delay))
	}
	return starts
}
