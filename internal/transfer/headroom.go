package transfer

import (
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SourceEvicts is the risk that reading a server makes it evict keys.
const SourceEvicts risk.Code = "source-evicts"

const (
	// ample is the headroom of a server on which reading evicts nothing.
	ample = math.MaxInt64
	// A server with less headroom than this is full. A run needs that much for the buffers of its
	// connections, and for the latency histogram that a server makes for each new command.
	leastHeadroom = 640 << 10
	// Each further worker needs this much.
	workerHeadroom = 1 << 20
	// Batches and chunks are never limited to less than this.
	leastShare = 8 << 10

	headroomLife = 100 * time.Millisecond
)

// headroom is the memory that a server of the source has left below its maxmemory. Replies count
// against that until rcm has read them, so under an evicting policy they must fit into it.
//
// The workers' batches share a quarter. A key that is copied singly may take half.
type headroom struct {
	*Plan
	server cluster.Conn
	// first is the server's INFO when rcm began to read it. It is nil for a replica that never evicts.
	first cluster.Info
	// evictedBefore is its count of evicted keys when the plan first saw it.
	evictedBefore int64
	single        sync.Mutex

	mu     sync.Mutex
	free   int64
	readAt time.Time
}

func (p *Plan) newHeadroom(ctx context.Context, server cluster.Conn, info cluster.Info) *headroom {
	before, _ := p.evicted.LoadOrStore(info["run_id"], info.Int("evicted_keys"))
	h := &headroom{Plan: p, server: server.WithTimeout(p.Options.Timeout), first: info, evictedBefore: before.(int64)}
	if info["master_host"] != "" {
		const setting = "replica-ignore-maxmemory"
		if settings, _ := server.Config(ctx, setting); settings[setting] != "no" { // without it, the default is the best guess
			h.first = nil
		}
	}
	return h
}

// headroomIn returns the headroom that a server's INFO shows.
func headroomIn(info cluster.Info) int64 {
	var expiring int64
	for _, db := range info.Databases() {
		expiring += info.IntPart(fmt.Sprint("db", db), "expires")
	}
	limit, used, policy := info.Int("maxmemory"), info.Int("used_memory")-info.Int("mem_not_counted_for_evict"), info["maxmemory_policy"]
	switch {
	case limit == 0, policy == "noeviction", strings.HasPrefix(policy, "volatile-") && expiring == 0:
		return ample
	case limit-used > min(2*used+maxWorkers*workerHeadroom, 1<<30): // no batch can be that large
		return ample
	}
	return max(0, limit-used)
}

// risks finds a server that is full before the run, or may be.
func (h *headroom) risks(ctx context.Context) []risk.Risk {
	if h.first != nil && !layout.ShowsInfo(h.first) {
		settings, _ := h.server.Config(ctx, "maxmemory", "maxmemory-policy") // without them, nothing is known
		if settings["maxmemory"] == "0" || settings["maxmemory-policy"] == "noeviction" {
			return nil
		}
		return []risk.Risk{{
			Code: MemoryUnchecked, Flag: risk.Eviction, Subject: "source", Remedy: "allow INFO",
			Message: fmt.Sprintf("INFO is denied on the source %s, so rcm cannot tell whether reading it makes it evict keys", h.server.Address()),
		}}
	}
	if headroomIn(h.first) >= leastHeadroom {
		return nil
	}
	return []risk.Risk{h.risk(fmt.Sprintf("uses %s of its maxmemory of %s, so reading it would make it evict keys",
		phrase.Bytes(h.first.Int("used_memory")), phrase.Bytes(h.first.Int("maxmemory"))))}
}

func (h *headroom) risk(what string) risk.Risk {
	return risk.Risk{Code: SourceEvicts, Flag: risk.Eviction, Remedy: "raise its maxmemory", Message: fmt.Sprintf("the source %s %s", h.server.Address(), what)}
}

// workers returns how many may have connections to the server.
func (h *headroom) workers() int {
	return int(max(1, min(maxWorkers, headroomIn(h.first)/workerHeadroom)))
}

// measure returns a recent reading of the headroom, and fails as confirm does.
func (h *headroom) measure(ctx context.Context) (int64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.readAt) > headroomLife {
		info, err := h.read(ctx, "stats", "memory", "keyspace")
		if err != nil {
			return 0, err
		}
		h.free, h.readAt = headroomIn(info), time.Now()
	}
	return h.free, nil
}

// confirm fails if the server has evicted keys up to now, whatever made it.
func (h *headroom) confirm(ctx context.Context) error {
	_, err := h.read(ctx, "stats")
	return err
}

func (h *headroom) read(ctx context.Context, sections ...string) (cluster.Info, error) {
	if h.first == nil || !layout.ShowsInfo(h.first) {
		return nil, nil
	}
	info, err := layout.DescribeWhenFree(ctx, h.server, h.Options.Timeout, sections...)
	if evicted := info.Int("evicted_keys") - h.evictedBefore; evicted > 0 {
		err = h.Consent.Require(h.risk(fmt.Sprintf("has evicted %s during the import", phrase.Count(evicted, "key"))))
	}
	return info, err
}

// admitDump fails if the dump of a single key may not fit into the given headroom.
func (h *headroom) admitDump(it *item, free int64) error {
	if it.usage <= max(free/2, leastShare) {
		return nil
	}
	return h.Consent.Require(h.risk(fmt.Sprintf("has %s free, so the dump of key %s (%s) could make it evict keys", phrase.Bytes(free), phrase.Key(it.key), phrase.Bytes(it.usage))))
}

// share is how much of the source's headroom one batch may take.
func (w *worker) share() int64 { return max(leastShare, w.free/4/int64(w.room.workers())) }

// maxReply limits the replies in a copy or comparison by type. It is 0 for no limit.
func (w *worker) maxReply() int64 {
	if w.free == ample {
		return 0
	}
	return max(leastShare, w.free/2)
}
