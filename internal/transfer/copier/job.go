// Package copier takes the names of keys, and makes those keys on a target what they are on a
// source, or compares them. The names come from a scan or from a backlog, through a [Pool].
//
// Every key takes the same steps, which [Copier.steps] lists. They work on a batch: one pipeline
// reads it (read.go), and one for each master stores it (store.go). A key that is large, exists
// already, is redirected or has a dump that the target refuses is left to a later step, which
// takes it alone (single.go) and sends it as a streamed dump or by type (write.go). compare.go
// has the steps that compare.
package copier

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/poll"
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
	// ReadOnly is for a mirror that only compares. It then makes no draft, and allows expiries to differ less.
	ReadOnly bool
	// Move deletes each key from the source once the target and its replicas have it. VerifyMove
	// compares it first, and RecordMoves makes [Job.Wrote] true of it.
	Move, VerifyMove, RecordMoves bool

	MaxDump int64         // the most memory that a value may take and still travel as a dump
	Rate    int64         // in bytes per second; 0 for no limit
	Timeout time.Duration // how long a server of the source may stay silent, or go on refusing a key
}

// Job is what all the copiers of one run share.
type Job struct {
	options     Options
	target      Target
	limits      target.Limits
	written     *writtenSet
	limiter     *poll.Limiter
	start       time.Time
	draftPrefix string // follows the hash tag in the names of this job's drafts
}

// NewJob returns a job for a target that has the given limits.
func NewJob(to Target, limits target.Limits, options Options) *Job {
	return &Job{
		options: options, target: to, limits: limits, written: newWrittenSet(), limiter: poll.NewLimiter(options.Rate),
		start: time.Now(), draftPrefix: draftInfix + rand.Text()[:8],
	}
}

// Close deletes the job's temporary file, if it has one. A job with Replace that moves no keys has none.
func (j *Job) Close() { j.written.close() }

// Wrote reports whether the job has written a key. A job with Replace does not record that.
func (j *Job) Wrote(db int, key string) (bool, error) { return j.written.has(db, key) }

// SetMaxDump changes [Options.MaxDump]. No copier of the job may be at work.
func (j *Job) SetMaxDump(bytes int64) { j.options.MaxDump = bytes }

func (j *Job) batchBytes() int64 { return max(1, min(1<<20, j.limiter.Burst()/2, j.options.MaxDump)) }

func (j *Job) throttle(ctx context.Context, bytes int) error {
	if err := j.limiter.Wait(ctx, int64(bytes)); err != nil {
		return err
	}
	return j.target.Pace(ctx)
}

// now is the job's clock, in milliseconds. TTLs are sent as relative, so the servers' clocks need not agree.
func (j *Job) now() int64 { return time.Since(j.start).Milliseconds() }

// MaxWorkers is how many copiers keep the source, this process and the masters all busy.
const MaxWorkers = 6

const stopGrace = 3 * time.Second // how long work that has begun may go on after a cancellation

// An Action is what a copier does with a page of names, such as to call [Copier.Copy].
type Action func(ctx context.Context, c *Copier, keys []string) error

// Task is a page of names for one copier.
type Task struct {
	Keys   []string
	Action Action
	Done   func() // if set, it is called once the action has succeeded
}

// Pool hands tasks to whichever copier is free. Closing it ends their work.
type Pool chan Task

// Work runs one copier until the pool is closed. Once ctx has ended, it starts no batch.
//
// A mirror's running batch ends at once, since its source may no longer be the right one. Any
// other gets a few seconds, so that the counts are exact and a move deletes what it has copied.
func (p Pool) Work(ctx context.Context, route *Route) error {
	c, working := New(ctx, route), ctx
	defer c.Close()
	if !route.options.Mirror {
		graceful, abort := context.WithCancelCause(context.WithoutCancel(ctx))
		defer abort(nil)
		defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, func() { abort(context.Cause(ctx)) }) })()
		working = graceful
	}
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case task, open := <-p:
			if !open {
				return nil
			}
			if err := task.Action(working, c, task.Keys); err != nil {
				return err
			}
			if task.Done != nil {
				task.Done()
			}
		}
	}
}

// Submit returns once a copier has taken the task.
func (p Pool) Submit(ctx context.Context, task Task) error {
	select {
	case p <- task:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Drain submits the names in a backlog as they become due, until ctx ends.
func (p Pool) Drain(ctx context.Context, names *backlog.Backlog, action Action) (err error) {
	const gatherFor = 3 * time.Millisecond // so that a busy source gets pipelines and not single commands
	for err == nil {
		batch := names.Take(maxBatchKeys)
		if batch != nil {
			err = p.Submit(ctx, Task{batch.Keys, action, func() { names.Done(batch) }})
		}
		if err == nil && (batch == nil || !batch.More) {
			err = poll.Sleep(ctx, gatherFor)
		}
	}
	return err
}

const hashBuckets, blockBytes = 1024, 4096

// writtenSet remembers the keys that a job has written, so that a key that is scanned again
// with a newer value is not mistaken for a conflict. It keeps a hash of each key. Beyond 4 MiB
// of hashes it spills to a temporary file, which is read only when values differ.
type writtenSet struct {
	seed maphash.Seed

	mu      sync.Mutex
	buckets [hashBuckets]struct {
		recent  []uint64
		spilled []int64 // offsets of full blocks
	}
	file *os.File
	size int64
}

func newWrittenSet() *writtenSet { return &writtenSet{seed: maphash.MakeSeed()} }

func (s *writtenSet) hash(db int, key string) uint64 { return maphash.String(s.seed, key) + uint64(db) }

func (s *writtenSet) add(db int, key string) error {
	hash := s.hash(db, key)
	s.mu.Lock()
	defer s.mu.Unlock()
	b := &s.buckets[hash%hashBuckets]
	if b.recent = append(b.recent, hash); len(b.recent) < blockBytes/8 {
		return nil
	}
	if err := s.spill(b.recent[:blockBytes/8]); err != nil {
		return fmt.Errorf("note the copied keys: %w; set TMPDIR to a directory with 8 bytes free for each key", err)
	}
	b.recent, b.spilled, s.size = b.recent[:0], append(b.spilled, s.size), s.size+blockBytes
	return nil
}

func (s *writtenSet) spill(block []uint64) (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "rcm-import-"); err != nil {
			return err
		}
		_ = os.Remove(s.file.Name()) // Windows refuses this until close
	}
	return binary.Write(io.NewOffsetWriter(s.file, s.size), binary.LittleEndian, block)
}

func (s *writtenSet) has(db int, key string) (bool, error) {
	hash := s.hash(db, key)
	s.mu.Lock()
	defer s.mu.Unlock()
	b, block := &s.buckets[hash%hashBuckets], make([]uint64, blockBytes/8)
	for _, offset := range b.spilled {
		if err := binary.Read(io.NewSectionReader(s.file, offset, blockBytes), binary.LittleEndian, block); err != nil {
			return false, fmt.Errorf("look up the copied keys: %w", err)
		}
		if slices.Contains(block, hash) {
			return true, nil
		}
	}
	return slices.Contains(b.recent, hash), nil
}

func (s *writtenSet) close() {
	if s.file != nil {
		_ = s.file.Close() // its content is no longer needed
		_ = os.Remove(s.file.Name())
	}
}
