package content

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	createConsumer = "XGROUP CREATECONSUMER"
	// nobody is the consumer that XPENDING shows for an entry that XNACK has released.
	nobody = ""
)

// group rebuilds a consumer group in a stream that has no entries yet, and leaves the stream empty.
//
// An entry can be pending after it is trimmed or deleted, but can be claimed only while it
// exists. So a placeholder is added for each claim. The placeholders are removed with XTRIM, since
// XDEL would raise max-deleted-entry-id, which nothing resets.
func (w *walker) group(ctx context.Context, group fields) {
	name := group["name"].Text()
	w.emit(step{verb: "XGROUP CREATE", args: []string{name, group["last-delivered-id"].Text()}})
	for _, c := range w.ask(ctx, "XINFO", "CONSUMERS", w.key, name).Items() {
		w.consumer(consumer{name, c.Fields()["name"].Text()})
		w.rest.add(consumerTimes)
	}
	released := 0
	w.byID(func(start, count string) cluster.Reply {
		return w.ask(ctx, "XPENDING", w.key, name, start, "+", count)
	}, func(entries [][]cluster.Reply) (bytes int) {
		for _, entry := range entries {
			p := pending{consumer{name, entry[1].Text()}, entry[0].Text(), entry[2].Int(), entry[3].Text()}
			w.emit(step{verb: "XADD", args: []string{p.id, "placeholder", ""}})
			if p.owner.name == nobody && p.idle < 0 {
				released++
				w.release(p)
			} else {
				w.claim(p)
			}
			bytes += len(p.owner.name)
		}
		return bytes
	})
	if released > 1 && w.shared(compat.ReleasedEntries) {
		w.rest.add(releaseOrder)
	}
	w.emit(step{verb: "XTRIM", args: []string{"MAXLEN", "0"}})
	w.emit(step{verb: "XSETID", args: []string{"0-0"}})
}

func (w *walker) consumer(c consumer) {
	w.emit(step{verb: createConsumer, args: []string{c.group, c.name}})
	w.rest.addConsumer(c, 0)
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
		w.emit(step{verb: "XNACK", args: []string{p.owner.group, "FAIL", "IDS", "1", p.id, "RETRYCOUNT", p.deliveries, "FORCE"}})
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
			w.rest.addConsumer(consumer{group["name"].Text(), c["name"].Text()}, c["seen-time"].Int())
		}
	}
}
