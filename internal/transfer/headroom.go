package transfer

import (
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/risk"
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
	server  cluster.Conn
	timeout time.Duration
	consent *risk.Consent
	// first is the server's INFO before rcm read any value. It is nil if the server never evicts.
	first  cluster.Info
	single sync.Mutex

	mu     sync.Mutex
	latest cluster.Info
	readAt time.Time
}

func (p *Plan) newHeadroom(ctx context.Context, server cluster.Conn, info cluster.Info) *headroom {
	h := &headroom{server: server.WithTimeout(p.Options.Timeout), timeout: p.Options.Timeout, consent: p.Consent, first: info, latest: info}
	if info["master_host"] != "" {
		const setting = "replica-ignore-maxmemory"
		if settings, _ := server.Config(ctx, setting); settings[setting] != "no" { // without it, the default is the best guess
			h.first = nil
		}
	}
	if info.Int("maxmemory") == 0 {
		h.first = nil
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

// risks finds a server that is full before the run.
func (h *headroom) risks() []risk.Risk {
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

// measure returns the present headroom. It fails if the server has evicted keys, whatever made it.
func (h *headroom) measure(ctx context.Context) (int64, error) {
	if h.first == nil {
		return ample, nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.readAt) > headroomLife {
		info, err := layout.DescribeWhenFree(ctx, h.server, h.timeout, "memory", "stats", "keyspace")
		if err != nil {
			return 0, err
		}
		h.latest, h.readAt = info, time.Now()
	}
	if evicted := h.latest.Int("evicted_keys") - h.first.Int("evicted_keys"); evicted > 0 {
		return headroomIn(h.latest), h.consent.Require(h.risk(fmt.Sprintf("has evicted %s while it was read", phrase.Count(evicted, "key"))))
	}
	return headroomIn(h.latest), nil
}

// confirm fails if the server has evicted keys up to now.
func (h *headroom) confirm(ctx context.Context) error {
	h.mu.Lock()
	h.readAt = time.Time{}
	h.mu.Unlock()
	_, err := h.measure(ctx)
	return err
}

// admitDump fails if the dump of a single key may not fit into the given headroom.
func (h *headroom) admitDump(it *item, free int64) error {
	if it.usage <= max(free/2, leastShare) {
		return nil
	}
	return h.consent.Require(h.risk(fmt.Sprintf("has %s free, so the dump of key %s (%s) could make it evict keys", phrase.Bytes(free), phrase.Key(it.key), phrase.Bytes(it.usage))))
}

// share is how much of the source's headroom one batch may take.
func (w *worker) share() int64 { return max(leastShare, w.free/4/int64(w.room.workers())) }

// chunkBytes is the size for replies in a copy by type, or 0 for the usual one.
func (w *worker) chunkBytes() int {
	if w.free == ample {
		return 0
	}
	return int(w.share())
}
