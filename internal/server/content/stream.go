package content

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type entryID struct{ ms, seq uint64 }

func parseID(text string) (id entryID) {
	ms, seq, _ := strings.Cut(text, "-")
	id.ms, _ = strconv.ParseUint(ms, 10, 64) // a server prints only valid numbers
	id.seq, _ = strconv.ParseUint(seq, 10, 64)
	return id
}

func (id entryID) String() string { return fmt.Sprintf("%d-%d", id.ms, id.seq) }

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
	w.count = min(firstChunkElements, w.maxCount)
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

// fields is a reply of XINFO or VINFO.
type fields = map[string]cluster.Reply

func (w *walker) stream(ctx context.Context) {
	if w.server.coreOnly {
		w.entries(ctx)
		return
	}
	// Only a group can create a stream that has no entries.
	w.emit(step{verb: "XGROUP CREATE", args: []string{"rcm", "0", "MKSTREAM"}})
	w.emit(step{verb: "XGROUP DESTROY", args: []string{"rcm"}})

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
	w.byID(func(start, count string) cluster.Reply {
		return w.ask(ctx, "XRANGE", w.key, start, "+", "COUNT", count)
	}, func(entries [][]cluster.Reply) (bytes int) {
		for _, entry := range entries {
			args := append([]string{entry[0].Text()}, entry[1].Strings()...)
			w.emit(step{verb: "XADD", args: args})
			bytes += size(args)
		}
		return bytes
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
	w.emit(step{verb: "XGROUP SETID", args: []string{
		group["name"].Text(), group["last-delivered-id"].Text(), "ENTRIESREAD", strconv.FormatInt(min(read.Int(), added), 10),
	}})
}

func (w *walker) idempotence(info fields) {
	const unset = "100" // what every stream has unless it, or its server, is configured
	switch duration, limit := info["idmp-duration"], info["idmp-maxsize"]; {
	case duration.IsNil():
	case w.shared(compat.IdempotentStreams):
		w.emit(step{verb: "XCFGSET", args: []string{"IDMP-DURATION", duration.Text(), "IDMP-MAXSIZE", limit.Text()}})
	case duration.Text() != unset || limit.Text() != unset:
		w.rest.add(idempotenceSettings)
	}
	if info["iids-added"].Int() > 0 || info["iids-tracked"].Int() > 0 {
		w.rest.add(idempotenceRecords)
	}
}
