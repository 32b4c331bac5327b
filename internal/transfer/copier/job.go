// Package copier takes the names of keys, and makes those keys on a target what they are on a
// source, or compares them. The names come from a scan or from a backlog, through a [Pool].
//
// Every key takes the same steps, which [Copier.steps] lists. They work on a batch: one pipeline
// reads it (read.go), and one for each master stores it (store.go). A key that is large, exists
// already, is redirected or has a dump that the target refuses is left to a later step, which
// takes it alone (single.go) and sends it as a streamed dump or by type (write.go).
package copier

import (
	"context"
	"crypto/rand"
	"time"

	"golang.org/x/time/rate"

	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Target is where keys go. Its methods are those of [target.Cluster]. A copier writes only through
// Dial and Run, so the target decides how a command reaches a master.
type Target interface {
	Owner(key string) *target.Master
	Reach(ctx context.Context, key string, try func(m *target.Master, asking bool) error) error
	Dial(ctx context.Context, m *target.Master, db int) (*wire.Conn, error)
	Run(ctx context.Context, db int, key string, commands ...cluster.Command) cluster.Replies
	Pace(ctx context.Context) error
	AdmitDeletion(ctx context.Context, m *target.Master) error
}

// Options are the choices for a job.
type Options struct {
	// Without one of these, a key that the target has with another value stops the job.
	Replace, SkipExisting bool
	// Mirror is for a caller that learns of every change on the source, and names the key again.
	// The copier then deletes what the source lacks, follows the source's redirects, and does not
	// retry a key that changes while it is read. It needs Replace.
	Mirror bool
	// Move deletes each key from the source once the target and its replicas have it. VerifyMove
	// compares it first, and RecordMoves makes [Job.Wrote] true of it.
	Move, VerifyMove, RecordMoves bool

	// MaxDump is the most memory that a value may take and still travel as a dump.
	MaxDump int64
	Rate    int64 // in bytes per second; 0 for no limit
	// Timeout is how long a server of the source may stay silent, or go on refusing a key.
	Timeout time.Duration
}

// Job is what all the copiers of one run share.
type Job struct {
	options Options
	target  Target
	limits  target.Limits
	written *writtenSet
	limiter *rate.Limiter // nil without a limit
	start   time.Time
	// draftPrefix follows the hash tag in the names of this job's drafts.
	draftPrefix string
}

// NewJob returns a job for a target that has the given limits.
func NewJob(to Target, limits target.Limits, options Options) *Job {
	j := &Job{options: options, target: to, limits: limits, written: newWrittenSet(), start: time.Now(), draftPrefix: draftInfix + rand.Text()[:8]}
	if options.Rate > 0 {
		j.limiter = rate.NewLimiter(rate.Limit(options.Rate), j.batchBytes())
	}
	return j
}

// Close deletes the job's temporary file, if it has one. A job with Replace that moves no keys has none.
func (j *Job) Close() { j.written.close() }

// Wrote reports whether the job has written a key. A job with Replace does not record that.
func (j *Job) Wrote(db int, key string) (bool, error) { return j.written.has(db, key) }

// batchBytes is the size that batches aim for.
func (j *Job) batchBytes() int {
	const unthrottled, burstsPerSecond = 1 << 20, 20
	if j.options.Rate == 0 {
		return unthrottled
	}
	return int(max(1, min(unthrottled, j.options.Rate/burstsPerSecond)))
}

// throttle waits until the rate limit and the target's replicas allow these bytes to be sent.
func (j *Job) throttle(ctx context.Context, bytes int) error {
	for ; j.limiter != nil && bytes > 0; bytes -= j.limiter.Burst() {
		if j.limiter.WaitN(ctx, min(bytes, j.limiter.Burst())) != nil {
			return context.Cause(ctx)
		}
	}
	return j.target.Pace(ctx)
}

// now is the job's clock, in milliseconds. Expiries are sent as relative TTLs, so the servers'
// clocks need not agree.
func (j *Job) now() int64 { return time.Since(j.start).Milliseconds() }
