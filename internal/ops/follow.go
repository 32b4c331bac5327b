package ops

import (
	"context"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Follow keeps the cluster up to date with a source, and may cut over to it.
type Follow struct {
	*follow.Plan
	// Ask is [follow.Observer.Ask]. It is given the latest status, and no task is shown meanwhile.
	Ask func(ctx context.Context, manual bool, status func() follow.Status) error

	transfer *Transfer

	mu     sync.Mutex
	status follow.Status
	end    func() // of the task, if one is shown
}

// Followed is the outcome of following, however that ended.
type Followed struct {
	follow.Report
	Took time.Duration
}

// PlanFollow turns a transfer into one that follows writes.
func (t *Transfer) PlanFollow(ctx context.Context, options follow.Options) (*Follow, error) {
	plan, err := follow.Prepare(ctx, t.Plan, options)
	return &Follow{Plan: plan, transfer: t}, err
}

// Run returns without an error only after a cutover.
func (f *Follow) Run(ctx context.Context) (Followed, error) {
	c, start := f.transfer.cluster, time.Now()
	observer := follow.Observer{Status: f.setStatus, Note: c.note, Alert: c.alert, Warn: func(text string) { c.warnf("%s", text) }}
	observer.Advise = func(text advice.Text) { c.Report(Notice{reshard.LevelInfo, text}) }
	observer.AdviseUrgently = func(text advice.Text) { c.Report(Notice{reshard.LevelAlert, text}) }
	if f.Ask != nil {
		observer.Ask = func(ctx context.Context, manual bool) error {
			f.showTask(false)
			defer f.showTask(true)
			return f.Ask(ctx, manual, f.latestStatus)
		}
	}
	f.showTask(true)
	report, err := f.Plan.Run(ctx, observer)
	f.showTask(false)
	return Followed{report, time.Since(start)}, err
}

func (f *Follow) showTask(show bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if show {
		f.end = f.transfer.cluster.startTask("")
		return
	}
	f.end()
	f.end = nil
}

func (f *Follow) setStatus(status follow.Status) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.status = status; f.end != nil {
		f.transfer.cluster.Report(FollowProgress{status, f.transfer.expectedKeys()})
	}
}

func (f *Follow) latestStatus() follow.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.status
}
