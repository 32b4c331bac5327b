package membership

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// StillCalled is the risk of resetting a node to which clients still send calls.
const StillCalled risk.Code = "still-called"

// briefWait is how long a node's last clients are waited for, if it goes in any case.
const briefWait = 5 * time.Second

var readOnlyClient = regexp.MustCompile(`\bflags=\w*r`)

// awaitLastClient waits until a node without slots has redirected no call for a few seconds. Once
// it is reset, it could only tell such a client that the cluster is down.
func (o Operator) awaitLastClient(ctx context.Context, node *cluster.Node, shutDown bool) error {
	const quiet = 3 * time.Second
	called := risk.Risk{Code: StillCalled, Flag: risk.Downtime, Subject: string(node.ID), Remedy: "take it out of their configuration and run this again"}
	// Clients read from a replica for as long as it is a member, and recover at once from a closed port.
	reads := !shutDown && node.Reachable() && node.IsReplica() && readOnlyClient.MatchString(o.Client.Conn(node).Do(ctx, "CLIENT", "LIST", "TYPE", "normal").Text())
	if reads {
		called.Remedy = "add --shutdown if they read from replicas"
	}
	limit := o.settleTimeout()
	if o.Consent.Accepts(called) {
		limit = min(limit, briefWait)
	}
	calls, err := o.awaitQuiet(ctx, node, reads, quiet, limit)
	if err != nil || calls == 0 {
		return err
	}
	called.Message = fmt.Sprintf("clients still call %s, which has had %s in %v. It stays in the cluster without slots, since they would get CLUSTERDOWN after its reset",
		node, phrase.Count(calls, "call"), limit)
	return o.Consent.Require(called)
}

// awaitQuiet returns 0 once a node has redirected no call for the quiet period. If it redirects
// one after the limit, it returns how many it has counted. With reads, those count too.
func (o Operator) awaitQuiet(ctx context.Context, node *cluster.Node, reads bool, quiet, limit time.Duration) (calls int64, err error) {
	if !node.Reachable() {
		return 0, context.Cause(ctx)
	}
	redirects := func() (int64, error) {
		// Before Redis 6.2 nothing counts them, so the node is taken to be quiet.
		info, err := o.Client.Conn(node).Info(ctx, "errorstats", "stats")
		if cluster.Refused(err) {
			err = nil
		}
		count := info.IntPart("errorstat_MOVED", "count") + info.IntPart("errorstat_ASK", "count")
		if reads {
			count += info.Int("keyspace_hits") + info.Int("keyspace_misses")
		}
		return count, err
	}
	first, err := redirects()
	if err != nil {
		return 0, err
	}
	start := time.Now()
	last, lastCall := first, start
	if first == 0 { // it has had no slots for as long as it has been a replica
		age, _ := o.linkAge(ctx, node)
		lastCall = start.Add(-age)
	}
	err = poll.Schedule{Interval: 2 * pollInterval}.Retry(ctx, func(time.Duration) (bool, error) {
		count, err := redirects()
		if err != nil {
			return false, err
		}
		if count != last {
			last, lastCall = count, time.Now()
			o.report(Waiting{Nodes: 1, For: "clients to stop calling " + node.String()})
		}
		if lastCall.Sub(start) > limit {
			calls = max(last-first, 1)
		}
		return calls == 0 && time.Since(lastCall) < quiet, nil
	})
	return calls, cmp.Or(err, context.Cause(ctx))
}
