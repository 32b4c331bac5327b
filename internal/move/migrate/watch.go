package migrate

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// clusterInfo is cheap enough to follow every burst, unlike CLUSTER NODES.
var clusterInfo = cluster.Command{"CLUSTER", "INFO"}

// failoverSigns are watched in the moment before slots are claimed.
type failoverSigns struct {
	// These change when the source is replaced, or is asked to step down.
	ownEpoch, manualFailovers int64
	// This rises with any failover, but also whenever one of several targets claims a slot.
	currentEpoch int64
}

func signsOf(info cluster.Info) failoverSigns {
	return failoverSigns{info.Int("cluster_my_epoch"), info.Int("cluster_stats_messages_mfstart_received"), info.Int("cluster_current_epoch")}
}

// checkFailoverIfNeeded skips the check if the source's CLUSTER INFO is recent and shows no change.
func (h *handover) checkFailoverIfNeeded(ctx context.Context, slots cluster.SlotSet, infoReply cluster.Reply, opened time.Time) error {
	signs := signsOf(pipeline.Info(infoReply))
	if time.Since(h.checkedAt) <= endpoint.TrustFor {
		signs.currentEpoch = h.signs.currentEpoch
	}
	if infoReply.Err == nil && signs == h.signs && time.Since(opened) <= endpoint.TrustFor {
		return nil
	}
	return h.checkFailover(ctx, slots)
}

// checkFailover fails if a failover has begun, or if the slots are not open on both nodes.
func (h *handover) checkFailover(ctx context.Context, slots cluster.SlotSet) error {
	infoReply := h.Source.Conn.Do(ctx, clusterInfo...)
	if infoReply.Err != nil {
		return infoReply.Err
	}
	// A manual failover starts by pausing writes, so a write that changes nothing waits for its end.
	// It would wait for rcm's own pause too.
	if h.holds {
		if signsOf(pipeline.Info(infoReply)).manualFailovers != h.signs.manualFailovers {
			return method.Retryf("a manual failover of %s has begun", h.Source)
		}
	} else if err := nodestate.TryWrite(ctx, h.Source.Conn); err != nil && !cluster.Refused(err) {
		return err
	}
	if err := h.checkUnchanged(ctx, slots); err != nil {
		return err
	}
	h.signs, h.checkedAt = signsOf(pipeline.Info(infoReply)), time.Now()
	return nil
}

func (h *handover) checkUnchanged(ctx context.Context, slots cluster.SlotSet) error {
	views, err := endpoint.CheckRoles(ctx, h.Source, h.Target)
	if err != nil {
		return method.Retry(err)
	}
	source, target := views[0], views[1]
	for slot := range slots.All() {
		if target.Importing[slot] != h.Source.ID || h.Source.Slots.Has(slot) && source.Migrating[slot] != h.Target.ID {
			return method.Retryf("slot %d is no longer open between %s and %s", slot, h.Source, h.Target)
		}
	}
	return nil
}

// CLIENT LIST would stall a server with more connections.
const maxClientsListed = 256

// housekeeping lists the commands of rcm, replicas and monitoring. None of them fails
// on an open slot.
var housekeeping = strings.Fields(`NULL acl asking auth client cluster command config dbsize dump exec function hello info latency memory
	migrate module multi ping psync pttl pubsub randomkey replconf restore-asking role scan select slowlog subscribe`)

func isApplication(command string) bool {
	container, _, _ := strings.Cut(command, "|")
	return !slices.Contains(housekeeping, container)
}

// traffic finds out whether an application uses a master's shard.
type traffic struct {
	master endpoint.Endpoint

	asked, seen bool
	calls       int64
}

// isIdle reports whether no application uses the shard: the master has run no
// application command since the first call, none of its connections last ran one, and
// nobody reads from its replicas. It reports false on the first call, and on any error.
func (t *traffic) isIdle(ctx context.Context) bool {
	if t.seen {
		return false
	}
	info, err := t.master.Conn.Info(ctx, "commandstats")
	var calls int64
	for field := range info {
		if name, isCommand := strings.CutPrefix(field, "cmdstat_"); isCommand && isApplication(name) {
			calls += info.IntPart(field, "calls")
		}
	}
	if t.seen = err != nil; !t.asked || t.seen {
		t.asked, t.calls = true, calls
		return false
	}
	isReadOnly := func(flags string) bool { return strings.Contains(flags, "r") }
	t.seen = calls != t.calls || hasClient(ctx, t.master.Conn, "cmd=", isApplication) ||
		slices.ContainsFunc(t.master.Replicas, func(replica endpoint.Endpoint) bool { return hasClient(ctx, replica.Conn, "flags=", isReadOnly) })
	return !t.seen
}

// hasClient reports whether a field of CLIENT LIST matches, or the list cannot be had.
func hasClient(ctx context.Context, conn cluster.Conn, prefix string, matches func(value string) bool) bool {
	info, err := conn.Info(ctx, "clients")
	if err != nil || info.Int("connected_clients") > maxClientsListed {
		return true
	}
	clients := conn.Do(ctx, "CLIENT", "LIST")
	return clients.Err != nil || slices.ContainsFunc(strings.Fields(clients.Text()), func(field string) bool {
		return strings.HasPrefix(field, prefix) && matches(field[len(prefix):])
	})
}
