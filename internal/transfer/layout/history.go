package layout

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// HistoryError means that a source may have lost writes that were read from it.
type HistoryError string

func (e HistoryError) Error() string { return string(e) }

// position is how far into its replication history a server has been read.
type position struct {
	mu      sync.Mutex
	info    cluster.Info // the latest
	copied  int64        // the offset up to which the server's writes may be on the target
	settled int64        // the same, less the writes that may have come after a failover began

	read    bool // values were read from it
	counted bool // its INFO has shown keys, which that of some servers never does

	candidate   int64 // the next value for settled
	candidateAt time.Time
}

func newServer(conn cluster.Conn, info cluster.Info) Server {
	offset := info.Int("master_repl_offset")
	return Server{conn, info, &position{info: info, copied: offset, settled: offset, candidate: offset, counted: keyCount(info) > 0}}
}

// note takes a later INFO. It advances copied only after values were read, because the server's
// offset also grows with its pings to replicas, which a successor need not have.
func (p *position) note(info cluster.Info, afterRead bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.info, p.counted = info, p.counted || keyCount(info) > 0; afterRead {
		p.read, p.copied = true, max(p.copied, info.Int("master_repl_offset"))
	}
}

func (p *position) isEmpty() bool { return keyCount(p.info) == 0 && (p.counted || !p.read) }

// settle advances settled, given a time at which no failover had begun.
func (p *position) settle(at time.Time) {
	const settleTime = 100 * time.Millisecond // longer than a cluster takes to show that a replica has been promoted
	p.mu.Lock()
	defer p.mu.Unlock()
	if at.Sub(p.candidateAt) > settleTime {
		p.settled, p.candidate, p.candidateAt = p.candidate, p.copied, time.Now()
	}
}

// Recheck is for after values were read from a server, and before they are acted on. It fails
// with a [ChangedError] if they may be from another history.
func (s Server) Recheck(ctx context.Context, timeout time.Duration) error {
	if s.Info["run_id"] == "" {
		return nil
	}
	info, err := DescribeWhenFree(ctx, s.WithTimeout(timeout), timeout, "server", "replication", "keyspace")
	if err = cmp.Or(err, s.compare(info)); err != nil {
		return err
	}
	s.position.note(info, true)
	return nil
}

// Continues reports, from their INFO, whether a server has an earlier one's writes up to an offset.
func Continues(now, earlier cluster.Info, offset int64) bool {
	id := earlier["master_replid"]
	switch {
	case now["run_id"] == earlier["run_id"] && now["master_host"]+earlier["master_host"] == "":
		// A master takes a new ID when it makes or frees its backlog.
		return now["master_replid2"] == earlier["master_replid2"] || !hasPredecessor(now) || inherits(now, id, offset)
	case id != "" && now["master_replid"] == id:
		return now.Int("master_repl_offset") >= offset
	}
	return inherits(now, id, offset)
}

func inherits(now cluster.Info, id string, offset int64) bool {
	return id != "" && now["master_replid2"] == id && now.Int("second_repl_offset") > offset
}

// hasPredecessor reports whether a server was promoted, or has loaded a master's RDB file.
func hasPredecessor(info cluster.Info) bool { return strings.Trim(info["master_replid2"], "0") != "" }

// RequireHistoryOf fails unless the servers have every write that was read from those of an
// earlier layout, which must no longer be in use.
func (l *Layout) RequireHistoryOf(ctx context.Context, earlier *Layout) error {
	for _, old := range earlier.Servers {
		last := old.position.info
		if old.position.isEmpty() || l.continues(last, old.position.copied) {
			continue
		}
		if last["run_id"] == "" {
			return HistoryError(fmt.Sprintf("%s does not show INFO, so rcm cannot tell whether it has restarted and lost data", old.Address()))
		}
		// Two cases are accepted for a master that still runs. If it was failed over, it took writes
		// until it heard of that, and every such failover drops those. In a cluster, it may have
		// handed its slots to other masters.
		now, _ := Describe(ctx, old.Conn, "server", "commandstats") // without an answer, it does not run
		// A master that has never migrated a key has lost its slots by force, and has deleted their keys.
		handedOver := l.sharded && compat.HasSentKeys(now) && !l.hasStranger(earlier)
		if now["run_id"] == last["run_id"] && (handedOver || l.continues(last, old.position.settled)) {
			continue
		}
		if l.continues(last, 0) {
			return HistoryError(fmt.Sprintf("the replication history of %s has gone back, as after a restart from an older snapshot or a failover to a replica that was behind", old.Address()))
		}
		return HistoryError(fmt.Sprintf("the replication history of %s has broken off, as after a restart", old.Address()))
	}
	return nil
}

func (l *Layout) continues(earlier cluster.Info, offset int64) bool {
	return earlier["run_id"] != "" && slices.ContainsFunc(l.Servers, func(s Server) bool { return Continues(s.Info, earlier, offset) })
}

// hasStranger reports whether a replica was promoted without the history of any earlier server.
func (l *Layout) hasStranger(earlier *Layout) bool {
	return slices.ContainsFunc(l.Servers, func(s Server) bool {
		return hasPredecessor(s.Info) && !slices.ContainsFunc(earlier.Servers, func(old Server) bool {
			return Continues(s.Info, old.position.info, old.position.settled)
		})
	})
}
