package copier

import (
	"cmp"
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// The source builds a batch's replies in its own memory, so batches grow only once the values prove small.
	firstBatchKeys = 8
	maxBatchKeys   = 1000

	arenaBytes = 2 << 20 // all the memory that a copier has for values; a larger value is streamed
)

// read makes a batch of the first keys, and returns those that did not fit. Strings come by MGET, which
// costs both servers far less than DUMP and RESTORE. Other values are dumped once their size is safe.
func (c *Copier) read(ctx context.Context, keys []string) (rest []string, err error) {
	c.free = ample
	for _, server := range append([]*Source{c.server}, c.Peers...) {
		free, err := server.headroom(ctx)
		if err != nil {
			return nil, err
		}
		c.free = min(c.free, free)
	}
	n := len(keys)
	if n > c.batchKeys+c.batchKeys/8 { // SCAN returns a few more keys than it is asked for
		n = c.batchKeys
	}
	if c.arena == nil {
		c.arena = make([]byte, 0, arenaBytes) // unlike slices.Grow, make leaves unused pages untouched
	}
	c.items, c.arena = c.items[:0], c.arena[:0]
	for _, key := range keys[:n] {
		c.items = append(c.items, Item{Key: key, Database: c.db.From, Master: c.target.Owner(key)})
	}
	c.from.MaxReply = 0
	if c.free != ample {
		c.from.MaxReply = max(leastShare, c.free/2)
	}
	if c.free != ample || c.server.BySlot { // a move must not stall its source with one MGET of large strings
		n = c.fitHeadroom()
		c.items = c.items[:n]
	}
	for _, read := range []func() error{c.readStrings, c.readTTLsAndSizes, c.readDumps} {
		if err := cmp.Or(read(), c.conn.Err()); err != nil {
			return nil, err
		}
	}
	if err := c.server.Recheck(ctx); err != nil {
		return nil, err
	}

	var bytes int64
	c.items = slices.DeleteFunc(c.items, func(it Item) bool {
		bytes += int64(len(it.Key)) + cmp.Or(it.Size, it.usage)
		if it.form != unread || it.Outcome != undecided {
			return false
		}
		rest = append(rest, it.Key) // the arena was full
		return true
	})
	fitting := min(c.batchBytes(), c.share()) * int64(n) / (bytes + 1)
	c.batchKeys = int(max(1, min(fitting, 4*int64(c.batchKeys), maxBatchKeys)))
	if rest == nil {
		return keys[n:], nil
	}
	return append(rest, keys[n:]...), nil
}

func (c *Copier) batchSize() int {
	bytes := len(c.arena)
	for i := range c.items {
		bytes += len(c.items[i].Key)
	}
	return bytes
}

// fitHeadroom asks for the size of each value, and returns how many of the items fit into the
// copier's share. It leaves one that is larger than the whole share to finishSingly.
func (c *Copier) fitHeadroom() (fitting int) {
	// The first size is an estimate. Only a value that may be dumped needs the exact one, which is quicker than a dump.
	for _, samples := range []string{"5", "0"}[:1+list.OneIf(c.free != ample)] {
		items := c.selectItems(func(it *Item) bool { return it.usage <= c.from.MaxReply })
		for _, it := range items {
			c.conn.Send("MEMORY", "USAGE", it.Key, "SAMPLES", samples)
		}
		for _, it := range items {
			head := c.conn.Next("MEMORY USAGE") // the next command meets any other error again
			if it.usage = head.N; compat.Barred(head.Err) {
				it.usage = min(c.share(), c.options.MaxDump)
			}
		}
	}
	most := min(c.share(), c.options.MaxDump)
	left := most
	for i := range c.items {
		if it := &c.items[i]; it.usage > most {
			it.form = single
		} else if left -= it.usage; left < 0 {
			return i
		}
	}
	return len(c.items)
}

func (c *Copier) readStrings() error {
	items := c.selectItems(func(it *Item) bool { return it.form == unread })
	// A newer release may keep state for a string that only a dump has.
	if c.server.Clustered && !c.server.BySlot || compat.Newer(c.from.Version) {
		return nil
	}
	var groups [][]*Item
	for len(items) > 0 {
		n, slot := 1, cluster.KeySlot(items[0].Key)
		for n < len(items) && (!c.server.Clustered || cluster.KeySlot(items[n].Key) == slot) {
			n++
		}
		c.conn.Begin(n, "MGET")
		for _, it := range items[:n] {
			c.conn.Text(it.Key)
		}
		groups, items = append(groups, items[:n]), items[n:]
	}
	return list.Try(groups, c.readMGET)
}

func (c *Copier) readMGET(items []*Item) error {
	refusal := c.conn.Next("MGET").Err
	switch {
	case compat.Barred(refusal) || compat.Is(refusal, compat.CrossSlot):
		return nil
	case refusal != nil:
		return list.Try(items, func(it *Item) error { return c.putOff(it, refusal) })
	}
	for _, it := range items {
		if head := c.conn.Next("MGET"); head.Kind == wire.Bulk {
			c.readValue(it, head.N, plain)
		}
	}
	return nil
}

// readValue reads a value into the arena, or skips it if it does not fit.
func (c *Copier) readValue(it *Item, size int64, as form) {
	it.Size = size
	switch start := len(c.arena); {
	case size > min(arenaBytes, c.limits.MaxArgument):
		it.form = single
		c.conn.Skip(size)
	case size > int64(arenaBytes-start):
		c.conn.Skip(size)
	default:
		c.arena = c.arena[:start+int(size)]
		it.form, it.value = as, c.arena[start:]
		c.conn.Fill(it.value)
	}
}

func (c *Copier) readTTLsAndSizes() error {
	permanent := c.NoTTLs || c.scanned && !c.sawTTL.Load() && ShowsNoTTLs(*c.server.keyspace.Load(), c.db.From)
	items := c.selectItems(func(it *Item) bool {
		if it.form == plain && permanent {
			it.ttl = noExpiry
			return false
		}
		return it.Outcome == undecided && (it.form == plain || it.Size == 0)
	})
	now := c.now()
	for _, it := range items {
		if it.form == plain {
			c.conn.Send("PTTL", it.Key)
			continue
		}
		if c.conn.Send("MEMORY", "USAGE", it.Key); c.options.Mirror {
			c.conn.Send("TYPE", it.Key)
		}
	}
	return list.Try(items, func(it *Item) error {
		if it.form == plain {
			return c.readTTL(it, now)
		}
		return c.readSizeAndType(it)
	})
}

func (c *Copier) readTTL(it *Item, askedAt int64) error {
	head := c.conn.Next("PTTL")
	if it.ttl, it.readAt = head.N, askedAt; it.ttl == noSuchKey {
		it.Outcome, it.Problem = Gone, nil
	}
	return c.putOff(it, head.Err)
}

func (c *Copier) readSizeAndType(it *Item) error {
	it.usage = max(it.usage, c.conn.Next("MEMORY USAGE").N) // its size may be denied
	if !c.options.Mirror {
		return nil
	}
	head := c.conn.Next("TYPE")
	if it.Stream = string(head.Text) == "stream"; string(head.Text) == "none" {
		it.Outcome = Gone
	}
	return c.putOff(it, head.Err)
}

func (c *Copier) readDumps() error {
	room := min(int64(arenaBytes-len(c.arena)), c.options.MaxDump)
	items := c.selectItems(func(it *Item) bool {
		switch {
		case it.form != unread || it.Size > 0 || it.Outcome != undecided:
		case it.usage > min(arenaBytes, c.options.MaxDump):
			it.form = single
		case it.usage <= room:
			room -= it.usage
			return true
		}
		return false
	})
	now := c.now()
	for _, it := range items {
		c.conn.Send("DUMP", it.Key)
		c.conn.Send("PTTL", it.Key)
	}
	return list.Try(items, func(it *Item) (err error) {
		switch head := c.conn.Next("DUMP"); {
		case head.Kind == wire.Bulk:
			c.readValue(it, head.N, dumped)
		case compat.Barred(head.Err):
			it.form, it.refused = single, true
		case head.Err != nil:
			err = c.putOff(it, head.Err)
		default:
			it.Outcome = Gone
		}
		return cmp.Or(err, c.readTTL(it, now))
	})
}
