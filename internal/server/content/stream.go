package content

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// nextID returns the ID that follows an entry's, which is 0-0 after the last possible one.
func nextID(id string) string {
	var ms, seq uint64
	_, _ = fmt.Sscanf(id, "%d-%d", &ms, &seq) // a server prints only valid numbers
	if seq == math.MaxUint64 {
		ms++
	}
	return fmt.Sprintf("%d-%d", ms, seq+1)
}

// byID pages through entries that begin with their ID, which it increments because Redis 5 has no exclusive ranges.
func (w *walker) byID(ask func(start, count string) cluster.Reply, each func(entry []cluster.Reply) (bytes int)) {
	w.resetChunk()
	for start, more := "0-0", true; more && w.err == nil; {
		entries := list.Map(ask(start, strconv.Itoa(w.count)).Items(), cluster.Reply.Items)
		if len(entries) == 0 {
			return
		}
		start = nextID(entries[len(entries)-1][0].Text())
		more = len(entries) == w.count && start != "0-0"
		w.resizeChunk(len(entries), list.Sum(entries, each))
	}
}

type fields = map[string]cluster.Reply

func (w *walker) stream(ctx context.Context) {
	if w.server.coreOnly {
		w.entries(ctx)
		return
	}
	// Only a group can create a stream that has no entries.
	w.add("XGROUP CREATE", "rcm", "0", "MKSTREAM")
	w.add("XGROUP DESTROY", "rcm")

	w.rest.seen = map[consumer]int64{}
	groups := w.ask(ctx, "XINFO", "GROUPS", w.key).Items()
	for _, group := range groups {
		w.group(ctx, group.Fields())
	}
	w.seenTimes(ctx)
	w.entries(ctx)
	info := w.ask(ctx, "XINFO", "STREAM", w.key).Fields()
	w.counters(info)
	// A server may cap entries-read at entries-added, so that is set first.
	for _, group := range groups {
		w.entriesRead(group.Fields(), info["entries-added"].Int())
	}
	w.idempotence(info)
}

func (w *walker) entries(ctx context.Context) {
	page := func(start, count string) cluster.Reply {
		return w.ask(ctx, "XRANGE", w.key, start, "+", "COUNT", count)
	}
	w.byID(page, func(entry []cluster.Reply) (bytes int) {
		args := append([]string{entry[0].Text()}, entry[1].Strings()...)
		w.add("XADD", args...)
		return size(args)
	})
}

func (w *walker) counters(info fields) {
	last := []string{info["last-generated-id"].Text()}
	s := step{verb: "XSETID", args: last}
	switch added, counted := info["entries-added"]; {
	case w.shared(compat.StreamCounters):
		s.args = append(s.args, "ENTRIESADDED", added.Text(), "MAXDELETEDID", info["max-deleted-entry-id"].Text())
	case counted:
		w.rest.add(streamCounters)
	case compat.StreamCounters.In(w.peer):
		// The placeholders must not count. A server that loads an old dump also starts from the length.
		s.args, s.identity = append(s.args, "ENTRIESADDED", info["length"].Text()), last
	}
	w.emit(s)
}

func (w *walker) entriesRead(group fields, added int64) {
	read := group["entries-read"]
	if read.IsNil() || !w.shared(compat.StreamCounters) {
		return
	}
	if read.Int() > added {
		w.rest.add(excessReads)
	}
	w.add("XGROUP SETID", group["name"].Text(), group["last-delivered-id"].Text(), "ENTRIESREAD", strconv.FormatInt(min(read.Int(), added), 10))
}

func (w *walker) idempotence(info fields) {
	const unset = "100" // what every stream has unless it, or its server, is configured
	switch duration, limit := info["idmp-duration"], info["idmp-maxsize"]; {
	case duration.IsNil():
	case w.shared(compat.IdempotentStreams):
		w.add("XCFGSET", "IDMP-DURATION", duration.Text(), "IDMP-MAXSIZE", limit.Text())
	case duration.Text() != unset || limit.Text() != unset:
		w.rest.add(idempotenceSettings)
	}
	if info["iids-added"].Int() > 0 || info["iids-tracked"].Int() > 0 {
		w.rest.add(idempotenceRecords)
	}
}

const createConsumer = "XGROUP CREATECONSUMER"

// group rebuilds a consumer group in a stream that has no entries yet, and leaves the stream empty.
//
// An entry can be pending after it is trimmed or deleted, but can be claimed only while it
// exists. So a placeholder is added for each claim. The placeholders are removed with XTRIM, since
// XDEL would raise max-deleted-entry-id, which nothing resets.
func (w *walker) group(ctx context.Context, group fields) {
	name := group["name"].Text()
	w.add("XGROUP CREATE", name, group["last-delivered-id"].Text())
	for _, c := range w.ask(ctx, "XINFO", "CONSUMERS", w.key, name).Items() {
		w.consumer(consumer{name, c.Fields()["name"].Text()})
		w.rest.add(consumerTimes)
	}
	const nobody = "" // the consumer that XPENDING shows for an entry that XNACK has released
	released := 0
	page := func(start, count string) cluster.Reply { return w.ask(ctx, "XPENDING", w.key, name, start, "+", count) }
	w.byID(page, func(entry []cluster.Reply) (bytes int) {
		p := pending{consumer{name, entry[1].Text()}, entry[0].Text(), entry[2].Int(), entry[3].Text()}
		w.add("XADD", p.id, "placeholder", "")
		if p.owner.name == nobody && p.idle < 0 {
			released++
			w.release(p)
		} else {
			w.claim(p)
		}
		return len(p.owner.name)
	})
	if released > 1 && w.shared(compat.ReleasedEntries) {
		w.rest.add(releaseOrder)
	}
	w.add("XTRIM", "MAXLEN", "0")
	w.add("XSETID", "0-0")
}

func (w *walker) consumer(c consumer) {
	w.add(createConsumer, c.group, c.name)
	w.rest.seen[c] = 0
}

// pending is an entry that a group has delivered, and that is not acknowledged.
type pending struct {
	owner      consumer
	id         string
	idle       int64 // in milliseconds
	deliveries string
}

func (w *walker) claim(p pending) {
	// The idle time grows between two readings, so it is not compared.
	identity := []string{p.owner.group, p.owner.name, "0", p.id, "RETRYCOUNT", p.deliveries, "FORCE", "JUSTID"}
	// A time before 1970 by the target's clock would be taken as now.
	longest := time.Now().AddDate(0, 0, -1).UnixMilli()
	when := []string{"IDLE", strconv.FormatInt(p.idle, 10)}
	if p.idle < 0 || p.idle > longest {
		when = []string{"TIME", "0"}
	}
	w.emit(step{verb: "XCLAIM", args: slices.Concat(identity, when), identity: identity})
}

// release leaves an entry free for any consumer to claim at once.
func (w *walker) release(p pending) {
	if w.shared(compat.ReleasedEntries) {
		w.add("XNACK", p.owner.group, "FAIL", "IDS", "1", p.id, "RETRYCOUNT", p.deliveries, "FORCE")
		return
	}
	w.rest.add(releasedState)
	if _, exists := w.rest.seen[p.owner]; !exists {
		w.consumer(p.owner)
	}
	w.claim(p)
}

// seenTimes records when each consumer was last seen. XINFO CONSUMERS has only relative times.
func (w *walker) seenTimes(ctx context.Context) {
	if len(w.rest.seen) == 0 || !w.shared(compat.StreamInfoFull) {
		return
	}
	for _, reply := range w.ask(ctx, "XINFO", "STREAM", w.key, "FULL", "COUNT", "1").Fields()["groups"].Items() {
		group := reply.Fields()
		for _, reply := range group["consumers"].Items() {
			c := reply.Fields()
			w.rest.seen[consumer{group["name"].Text(), c["name"].Text()}] = c["seen-time"].Int()
		}
	}
}
