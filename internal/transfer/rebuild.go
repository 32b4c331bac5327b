package transfer

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// draftLife is the TTL of a draft key, so that it goes away if rcm is killed.
const draftLife = 10 * time.Minute

// draftInfix follows the hash tag in the name of a draft key.
const draftInfix = "rcm-draft-"

func isDraft(key string) bool { return strings.Contains(key, "}"+draftInfix) }

// rebuild copies a value with the commands of its type into a draft key in the same slot, and
// renames that once it is complete.
func (w *worker) rebuild(ctx context.Context, it *item, replace bool) (err error) {
	if err := watch(w.source, it.key); err != nil {
		return err
	}
	// What was seen before the watch may be out of date.
	kind, err := w.readMetadata(ctx, it)
	if err != nil {
		return err
	}
	d := w.newDraft(it)
	defer func() {
		if err != nil && d.chunks > 0 {
			d.discard(ctx)
		}
	}()

	reads := 0
	from := content.Server{Version: w.from.Version, MaxReply: w.maxReply(), Run: func(ctx context.Context, commands ...cluster.Command) cluster.Replies {
		reads++
		return w.from.Run(ctx, commands...)
	}}
	losses, err := content.Rebuild(ctx, from, it.key, kind, content.Draft{
		Key: d.name, Version: w.target.version, MaxArgument: w.target.maxArgument,
		Write: func(commands []cluster.Command, elements, bytes int) error {
			return d.extend(ctx, commands, elements, bytes)
		},
	})
	if w.rejectsValue(err) { // chunks that were read at different times may not fit together
		return cmp.Or(confirmUnchanged(w.source), markIfChanged(err))
	}
	if err != nil {
		return markIfChanged(err)
	}
	// One read is atomic. Several are consistent only if the key did not change between them.
	if reads > 1 || d.bytes == 0 {
		if err := confirmUnchanged(w.source); err != nil {
			return err
		}
	}
	it.size = d.bytes
	if err := d.publish(ctx, it, replace); err != nil {
		return err
	}
	w.nameLosses(it, losses)
	return nil
}

func (w *worker) nameLosses(it *item, losses []content.Loss) {
	for _, loss := range losses {
		w.tally.addLoss(Problem{Key: it.key, Database: w.db.From, Reason: string(loss)}, loss.Matters())
		it.incomplete = it.incomplete || loss.Matters()
	}
}

// draft is a temporary key on the target, in which a value is being rebuilt.
type draft struct {
	*worker
	name   string
	chunks int
	bytes  int64
}

func (w *worker) newDraft(it *item) *draft {
	return &draft{worker: w, name: w.tags()[cluster.KeySlot(it.key)] + w.draftPrefix + rand.Text()}
}

func (d *draft) run(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	return d.target.run(ctx, d.db.To, d.name, commands...)
}

func (d *draft) extend(ctx context.Context, commands []cluster.Command, elements, bytes int) error {
	if err := d.throttle(d.stopping, bytes); err != nil {
		return err
	}
	// A growing string or table holds up to twice what it needs.
	m, need := d.target.owner(d.name), int64(2*bytes+elements*keyOverhead)
	if err := m.reserve(ctx, need); err != nil {
		return err
	}
	defer m.release(need)
	replies := d.run(ctx, slices.Concat(
		[]cluster.Command{{"EXISTS", d.name}}, commands,
		[]cluster.Command{{"PEXPIRE", d.name, strconv.FormatInt(draftLife.Milliseconds(), 10)}})...)
	if d.chunks++; replies[0].Err == nil && d.chunks > 1 && replies[0].Int() == 0 {
		return errChanged // it expired or was evicted
	}
	d.bytes += int64(bytes)
	return replies.Err()
}

func (d *draft) publish(ctx context.Context, it *item, replace bool) error {
	ttl, live := it.expiry(d.now())
	if !live {
		return errGone
	}
	expiry, rename := cluster.Command{"PERSIST", d.name}, cluster.Command{"RENAMENX", d.name, it.key}
	if ttl.absolute {
		expiry = cluster.Command{"PEXPIREAT", d.name, strconv.FormatInt(ttl.ms, 10)}
	} else if ttl.ms > 0 {
		expiry = cluster.Command{"PEXPIRE", d.name, strconv.FormatInt(ttl.ms, 10)}
	}
	if replace {
		rename[0] = "RENAME"
	}
	replies := d.run(ctx, expiry, rename)
	if replies[1].Text() == "0" { // a client has just made the key
		return errChanged
	}
	return markIfChanged(replies.Err())
}

// discard deletes the draft. A failure does not matter, since the draft expires anyway.
func (d *draft) discard(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
	defer cancel()
	d.run(ctx, cluster.Command{"UNLINK", d.name})
}
