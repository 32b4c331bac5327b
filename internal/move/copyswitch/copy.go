package copyswitch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// The most copying that is left for the pause. MIGRATE would block the source for about as long.
	longestCatchUp = 250 * time.Millisecond
	// A key that takes longer to copy has its cost remembered.
	costlyKey = 100 * time.Microsecond
	// A key that keeps changing goes as one dump up to this size. In parts it would stall the
	// source less, but never be finished, and MIGRATE would dump it too.
	longestRestlessDump = 8 << 20
)

// copyAll reads the listings a page at a time, since a slot can have millions of keys.
func (p *part) copyAll(ctx context.Context) (err error) {
	if p.listing == nil {
		if p.listing, err = wire.DialKeptAlive(ctx, p.Source.Conn, p.store.timeout); err != nil {
			return err
		}
	}
	for _, slot := range p.all {
		p.listing.Send(slotstats.ListCommand(slot, math.MaxInt32)...)
	}
	p.firstPass = true
	p.copier.SetMaxDump(p.maxDump())
	defer func() { p.firstPass = false }()
	var name []byte
	page := make([]string, 0, min(p.pageSize(), int(max(p.limiter.Burst()/max(p.BytesPerKey, 1), 1))))
	for range p.all {
		head := p.listing.Next("CLUSTER GETKEYSINSLOT")
		for err = head.Err; head.N > 0 && err == nil; head.N-- {
			if name = p.listing.AppendBulk("CLUSTER GETKEYSINSLOT", name[:0]); len(page) == cap(page) {
				page, err = page[:0], p.copyPage(ctx, page)
			}
			page, err = append(page, string(name)), cmp.Or(p.listing.Err(), err)
		}
		if err != nil {
			return err
		}
	}
	return p.copyPage(ctx, page)
}

func (m *Method) maxDump() int64 { return min(int64(m.maxStall/dumpPerByte), longestValue) }

func (p *part) pageSize() int {
	return int(min(max(p.maxStall/2/storePerKey, 1), 1000))
}

// copyPage counts keys against the rate by their memory, as the plan does.
func (p *part) copyPage(ctx context.Context, keys []string) error {
	keys, p.credit = slices.DeleteFunc(keys, keyname.IsToken), 0
	if err := p.outcome(p.copier.CopyScanned(ctx, keys)); err != nil {
		return err
	}
	p.carried += len(keys)
	p.Report.Carried(len(keys))
	return p.limiter.Wait(p.Interrupt, int64(len(keys))*p.BytesPerKey-p.credit)
}

// outcome adds to the copier's error what else has ended the window.
func (p *part) outcome(err error) error { return cmp.Or(context.Cause(p.tracked), err, p.unfit) }

// pace precedes each write to the target. Only the first pass keeps to the rate, or a window
// whose keys change faster would never end.
func (c *carrier) pace(_ context.Context, bytes int64) error {
	p := c.current.latest.Load()
	if p.unconfirmed = true; p.paused {
		return nil
	}
	if p.firstPass {
		p.credit += bytes
		if err := c.limiter.Wait(p.tracked, bytes); err != nil {
			return err
		}
	}
	c.turn.RLock() // a busy target would lengthen another source's pause
	defer c.turn.RUnlock()
	return cmp.Or(context.Cause(p.tracked), c.Replicas.Pace(p.tracked))
}

func (p *part) noteCopied(batch []copier.Item) {
	for i := range batch {
		it := &batch[i]
		if it.Stream {
			p.streams[it.Key] = true
		}
		if cost := it.Cost(); cost > costlyKey || it.Stream {
			p.costs[it.Key] = cost
		}
		if loss, lacks := list.Find(it.Losses, content.Loss.Matters); lacks {
			it.Outcome, it.Problem = copier.Failed, fmt.Errorf("its copy would lack %s", loss)
		}
		switch it.Outcome {
		case copier.Unsteady:
			p.changed.Add([]byte(it.Key))
		case copier.Failed:
			p.unfit = obstacleOf(it.Key, it.Problem)
		}
	}
}

func obstacleOf(key string, problem error) error {
	return method.Obstacle{Slots: cluster.SlotsOf(cluster.KeySlot(key)), Reason: fmt.Sprintf("key %s cannot be copied: %v", phrase.Key(key), problem)}
}

// copyChanged copies or deletes, once, each key that has changed up to now.
func (p *part) copyChanged(ctx context.Context) error {
	batch := p.changed.Take(math.MaxInt)
	if batch == nil {
		return p.outcome(nil)
	}
	defer p.changed.Done(batch)
	return list.Try(slices.Collect(slices.Chunk(batch.Keys, p.pageSize())), func(keys []string) error { return p.outcome(p.copier.Copy(ctx, keys)) })
}

// pending estimates the time that copyChanged would take, and names the costliest key.
func (p *part) pending() (cost time.Duration, worst string) {
	cost = time.Duration(p.changed.Stats().Keys) * storePerKey
	for key, own := range p.costs {
		if p.changed.Changed(key) {
			if cost += own; own > p.costs[worst] {
				worst = key
			}
		}
	}
	return cost, worst
}

// noteGroups counts every stream as changed if a command on consumer groups has run since the
// window began. The server reports no key for those.
func (p *part) noteGroups(now cluster.Info) {
	if compat.CountUnreported([]cluster.Info{now}).Groups != compat.CountUnreported([]cluster.Info{p.before}).Groups {
		for key := range p.streams {
			p.changed.Add([]byte(key))
		}
	}
}

// catchUp copies what has changed for as long as that shortens the pause, and waits for the
// target's replicas.
func (p *part) catchUp(ctx context.Context) (err error) {
	const fewestToGiveUp = 3 // rounds, since one can be slow only because a machine was busy
	last, _ := p.pending()
	for round := 1; ; round++ {
		if err := p.copyChanged(ctx); err != nil {
			return err
		}
		p.copier.SetMaxDump(max(p.maxDump(), longestRestlessDump))
		if len(p.streams) > 0 {
			now, err := p.Source.Conn.Info(ctx, "commandstats")
			if p.noteGroups(now); err != nil {
				return err
			}
		}
		cost, _ := p.pending()
		if cost <= p.maxStall/2 || round > 1 && cost > last*3/4 && (cost <= longestCatchUp || round >= fewestToGiveUp) {
			break
		}
		last = cost
	}
	switch cost, worst := p.pending(); {
	case cost <= longestCatchUp:
	case p.costs[worst] > longestCatchUp/4:
		return obstacleOf(worst, errors.New("it keeps changing, and is too big to copy within a pause"))
	default:
		return method.Obstacle{Slots: p.slots, Reason: fmt.Sprintf("the keys of %s change faster than they can be copied", phrase.Slots(p.slots))}
	}
	p.replicas, err = p.Replicas.CountCaughtUp(p.tracked)
	p.unconfirmed = false
	return err
}
