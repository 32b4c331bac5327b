package migrate

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Sent is the outcome of a burst.
type Sent struct {
	// Emptied are the slots in which the source was then seen to hold no key.
	Emptied cluster.SlotSet
	// Keys is how many were sent without an error.
	Keys int
	// Before and After are the replies to the caller's commands.
	Before, After cluster.Replies
}

// Send runs a burst in one pipeline, between the commands before and after. It lists
// each slot again after its last batch, and queues the keys that are still there. If a
// command of before fails, the slots may be closed, so no key is sent a second time.
func (q *Queue) Send(ctx context.Context, burst Burst, before, after []cluster.Command) (Sent, error) {
	burst = q.withLoginOnOneKey(burst)
	migrates, keys := burst.size()
	timeout, commands := q.timeout(max(migrates, 1)), slices.Clone(before)
	for _, batch := range burst {
		if len(batch.keys) > 0 {
			to := q.destination
			if batch.anonymous {
				to.login = nil
			}
			// Never with REPLACE: a source that hangs may run this long after it was failed
			// over, and would overwrite what clients have written since.
			commands = append(commands, to.command(q.database, timeout, batch.keys))
		}
		if batch.last {
			commands = append(commands, slotstats.ListCommand(batch.slot, listingSize))
		}
	}
	all := slices.Concat(commands, after)
	if q.task != nil {
		all = append(all, cluster.Command{"INFO", "replication"})
	}
	start := time.Now()
	replies := q.withMigrateTimeout(q.source.Conn.Database(q.database), timeout*time.Duration(migrates)).Pipeline(ctx, all...)
	took := time.Since(start)
	if migrates > 0 {
		q.pace.noteBurst(migrates, keys, took)
	}

	sent := Sent{Before: replies[:len(before)], After: replies[len(commands):][:len(after)]}
	results, receipt := burst.results(replies[len(before):]), arrival.Receipt{Database: q.database}
	if q.task != nil {
		receipt.Source = pipeline.Info(replies[len(replies)-1])
	}
	for _, r := range results {
		receipt.Add(r.keys, r.migrated)
	}
	q.report(ctx, receipt)
	err := q.settle(ctx, results, took >= timeout, &sent)
	if compat.Is(err, compat.MigrateIO) {
		if took >= timeout {
			q.timeouts.Add(1)
		} else if sent.Before.Err() == nil { // resend the keys at once, before clients can delete them
			_ = q.resolveDoubts(ctx, q.database, list.Map(burst, slotOf), q.rule) // the retry does the rest
		}
	}
	return sent, err
}

// result is a batch with the replies to its MIGRATE and its listing. One that was not sent is empty.
type result struct {
	batch
	migrated, listing cluster.Reply
}

// results takes the replies from the burst's first command on.
func (b Burst) results(replies cluster.Replies) []result {
	results := make([]result, len(b))
	for i, batch := range b {
		if results[i].batch = batch; len(batch.keys) > 0 {
			results[i].migrated, replies = replies[0], replies[1:]
		}
		if batch.last {
			results[i].listing, replies = replies[0], replies[1:]
		}
	}
	return results
}

// settle deals with each batch that failed, and queues the keys that are still on the source.
func (q *Queue) settle(ctx context.Context, results []result, hung bool, sent *Sent) (err error) {
	var emptied []cluster.Slot
	var more []batch
	var refused Burst
	var refusal error
	loggedIn := false
	for _, b := range results {
		loggedIn = loggedIn || !b.anonymous && b.migrated.Text() == "OK"
		outcome, left, listed := cmp.Or(b.migrated.Err, b.listing.Err), b.keys, b.listing.Err == nil
		if b.last && listed {
			left = b.listing.Strings()
		}
		switch {
		case outcome == nil:
			sent.Keys += len(b.keys)
		case len(b.keys) > 0 && !b.anonymous && compat.Is(outcome, compat.LoginRefused) && listed:
			refused, refusal, outcome = append(refused, b.batch), outcome, nil
		case b.anonymous && !loggedIn && isNotLoggedIn(outcome) && listed:
			outcome = nil // nothing has moved, and the slot's listing queues the keys again
		case leavesDoubt(outcome, hung):
			q.markInDoubt(databaseSlot{q.database, b.slot}, b.keys, left)
		case !compat.Is(outcome, compat.KeyExists) || sent.Before.Err() != nil:
		case hung && !q.meetsStrays: // the target's copies are from the first try
			q.markInDoubt(databaseSlot{q.database, b.slot}, b.keys, left)
			outcome = q.resolveDoubts(ctx, q.database, []cluster.Slot{b.slot}, q.rule)
		default:
			outcome = q.resolveConflicts(ctx, q.database, b.keys, q.rule)
		}
		switch err = cmp.Or(err, outcome); {
		case outcome != nil || !b.last:
		case len(left) == 0:
			emptied = append(emptied, b.slot)
		default:
			more = append(more, batch{slot: b.slot, keys: left, begun: true})
		}
	}
	if q.loginUnproven = q.loginUnproven && !loggedIn; refusal != nil {
		err = cmp.Or(err, q.recoverLogin(ctx, refused, refusal, sent.Before.Err() == nil))
	}
	q.Carried(sent.Keys)
	sent.Emptied, q.batches = cluster.SlotsOf(emptied...), slices.Insert(q.batches, 0, more...)
	if err != nil {
		return err
	}
	return q.capExpiries(ctx, q.database, more)
}
