package content

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

type entryID struct{ ms, seq uint64 }

func parseID(text string) (id entryID) {
	ms, seq, _ := strings.Cut(text, "-")
	id.ms, _ = strconv.ParseUint(ms, 10, 64) // servers print nothing else
	id.seq, _ = strconv.ParseUint(seq, 10, 64)
	return id
}

func (id entryID) String() string { return fmt.Sprintf("%d-%d", id.ms, id.seq) }

func (id entryID) compare(other entryID) int {
	return cmp.Or(cmp.Compare(id.ms, other.ms), cmp.Compare(id.seq, other.seq))
}

// next returns the following ID, which is zero after the last possible one.
func (id entryID) next() entryID {
	if id.seq == math.MaxUint64 {
		return entryID{id.ms + 1, 0}
	}
	return entryID{id.ms, id.seq + 1}
}

// byID pages through a command that returns entries which begin with their ID. It increments
// the ID itself because Redis 5 has no exclusive ranges.
func (w *walker) byID(ask func(start, count string) cluster.Reply, each func(entries [][]cluster.Reply) (bytes int)) {
	for start, more := (entryID{}), true; more && w.err == nil; {
		var entries [][]cluster.Reply
		for _, entry := range ask(start.String(), strconv.Itoa(w.count)).Items() {
			entries = append(entries, entry.Items())
		}
		if len(entries) == 0 {
			return
		}
		start = parseID(entries[len(entries)-1][0].Text()).next()
		more = len(entries) == w.count && start != entryID{}
		w.resizeChunk(len(entries), each(entries))
	}
}

func (w *walker) pending(ctx context.Context, group string, each func(entries [][]cluster.Reply)) {
	w.byID(func(start, count string) cluster.Reply {
		return w.ask(ctx, "XPENDING", w.key, group, start, "+", count)
	}, func(entries [][]cluster.Reply) int {
		each(entries)
		return 0
	})
}

func (w *walker) stream(ctx context.Context) {
	// Only a group can create a stream that has no entries.
	w.emit(step{verb: "XGROUP CREATE", args: []string{"rcm", "0", "MKSTREAM"}})
	w.emit(step{verb: "XGROUP DESTROY", args: []string{"rcm"}})

	var groups []map[string]cluster.Reply
	for _, group := range w.ask(ctx, "XINFO", "GROUPS", w.key).Items() {
		groups = append(groups, group.Fields())
	}
	// An entry can be pending even after it is trimmed or deleted. XCLAIM needs the entry to
	// exist, so a placeholder is added, and deleted once the groups are complete.
	deleted := w.deletedButPending(ctx, groups)
	w.entries(ctx, deleted)
	for _, group := range groups {
		w.group(ctx, group)
	}
	for _, id := range deleted {
		w.emit(step{verb: "XDEL", args: []string{id.String()}})
	}

	info := w.ask(ctx, "XINFO", "STREAM", w.key).Fields()
	last := step{verb: "XSETID", args: []string{info["last-generated-id"].Text()}, needsRedis7: true}
	if added, ok := info["entries-added"]; ok {
		last.uncompared = []string{"ENTRIESADDED", added.Text(), "MAXDELETEDID", info["max-deleted-entry-id"].Text()}
	}
	w.emit(last)
}

func (w *walker) deletedButPending(ctx context.Context, groups []map[string]cluster.Reply) (deleted []entryID) {
	for _, group := range groups {
		w.count = 16
		w.pending(ctx, group["name"].Text(), func(entries [][]cluster.Reply) {
			// The lookups return whole entries, so only a few go together.
			for few := range slices.Chunk(entries, 32) {
				var lookups []cluster.Command
				for _, entry := range few {
					lookups = append(lookups, cluster.Command{"XRANGE", w.key, entry[0].Text(), entry[0].Text()})
				}
				replies := w.server.Run(ctx, lookups...)
				if w.err = replies.Err(); w.err != nil {
					return
				}
				for i, found := range replies {
					if len(found.Items()) == 0 {
						deleted = append(deleted, parseID(few[i][0].Text()))
					}
				}
			}
		})
	}
	slices.SortFunc(deleted, entryID.compare)
	return slices.Compact(deleted)
}

func (w *walker) entries(ctx context.Context, placeholders []entryID) {
	addPlaceholder := func() {
		w.emit(step{verb: "XADD", args: []string{placeholders[0].String(), "deleted", ""}})
		placeholders = placeholders[1:]
	}
	w.count = 16
	w.byID(func(start, count string) cluster.Reply {
		return w.ask(ctx, "XRANGE", w.key, start, "+", "COUNT", count)
	}, func(entries [][]cluster.Reply) (bytes int) {
		for _, entry := range entries {
			id, fields := entry[0].Text(), entry[1].Strings()
			for len(placeholders) > 0 && placeholders[0].compare(parseID(id)) < 0 {
				addPlaceholder()
			}
			w.emit(step{verb: "XADD", args: append([]string{id}, fields...)})
			bytes += size(fields)
		}
		return bytes
	})
	for len(placeholders) > 0 {
		addPlaceholder()
	}
}

func (w *walker) group(ctx context.Context, group map[string]cluster.Reply) {
	name := group["name"].Text()
	create := step{verb: "XGROUP CREATE", args: []string{name, group["last-delivered-id"].Text()}, needsRedis7: true}
	if read := group["entries-read"]; !read.IsNil() {
		create.uncompared = []string{"ENTRIESREAD", read.Text()}
	}
	w.emit(create)
	for _, consumer := range w.ask(ctx, "XINFO", "CONSUMERS", w.key, name).Items() {
		w.emit(step{verb: createConsumer, args: []string{name, consumer.Fields()["name"].Text()}})
	}
	w.pending(ctx, name, func(entries [][]cluster.Reply) {
		for _, entry := range entries {
			id, consumer, idle, deliveries := entry[0].Text(), entry[1].Text(), entry[2].Text(), entry[3].Text()
			w.emit(step{
				verb:       "XCLAIM",
				args:       []string{name, consumer, "0", id, "RETRYCOUNT", deliveries, "FORCE", "JUSTID"},
				uncompared: []string{"IDLE", idle},
			})
		}
	})
}

const createConsumer = "XGROUP CREATECONSUMER"
