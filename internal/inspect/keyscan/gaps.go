package keyscan

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Gap is slots in which keys may have been missed.
type Gap struct {
	Slots  cluster.SlotSet
	Reason string
}

// Gaps have no slot in common. If there are none, every key that existed throughout the scan was seen.
type Gaps []Gap

// Slots returns the slots of all gaps.
func (g Gaps) Slots() cluster.SlotSet {
	return list.Union(g, func(gap Gap) cluster.SlotSet { return gap.Slots })
}

// Err describes the gaps, or returns nil if there are none.
func (g Gaps) Err() error {
	if len(g) == 0 {
		return nil
	}
	const shown = 8
	reasons := list.Map(g[:min(len(g), shown)], func(gap Gap) string { return phrase.Slots(gap.Slots) + ": " + gap.Reason })
	if len(g) > shown {
		reasons = append(reasons, "and "+phrase.Count(g[shown:].Slots().Len(), "slot")+" more")
	}
	return advice.List("keys may be missing from the result:", reasons).Err(nil)
}

type masterVisit struct {
	master                        *cluster.Node
	err                           error
	receivedBefore, receivedAfter int64
}

// keysReceived counts the keys that MIGRATE has brought to a node, or returns 0 if INFO is
// denied. It is the only trace of a move that was begun and undone.
func keysReceived(ctx context.Context, conn cluster.Conn) int64 {
	stats, _ := conn.Info(ctx, "commandstats")
	return stats.IntPart("cmdstat_restore-asking", "calls")
}

// verify observes the cluster again, once every master is done.
func (s *Scan) verify(ctx context.Context, visits []masterVisit) (Gaps, error) {
	visits = cluster.AskAll(visits, func(visit masterVisit) masterVisit {
		if visit.err == nil {
			visit.receivedAfter = keysReceived(ctx, s.Client.Conn(visit.master))
		}
		return visit
	})
	after, err := s.Client.Observe(ctx)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		return Gaps{{s.Filter.slots(), fmt.Sprintf("no node answered after the scan (%v)", err)}}, nil
	}
	return findGaps(s.Filter.slots(), visits, s.redirected, s.Snapshot, after), nil
}

// findGaps trusts a slot only if one server process was its only master, with all its keys, throughout the scan.
func findGaps(wanted cluster.SlotSet, visits []masterVisit, redirected cluster.SlotSet, before, after *cluster.Snapshot) (gaps Gaps) {
	add := func(slots cluster.SlotSet, format string, args ...any) {
		if slots = slots.Intersect(wanted); !slots.IsZero() {
			gaps, wanted = append(gaps, Gap{slots, fmt.Sprintf(format, args...)}), wanted.Minus(slots)
		}
	}
	const again = "; run it again"
	var owned cluster.SlotSet
	moved := redirected
	for _, visit := range visits {
		was, now := visit.master, after.Node(visit.master.ID)
		owned = owned.Union(was.Slots)
		switch {
		case visit.err != nil:
			add(heldBy(was), "%v", visit.err)
		case now != nil && !now.Reachable():
			add(was.Slots, "%s did not answer after the scan, so it may have been replaced during it", was)
		case now == nil || !now.IsMaster():
			add(was.Slots, "%s stopped being a master during the scan"+again, was)
		case now.Info["run_id"] != was.Info["run_id"]:
			add(was.Slots, "%s restarted during the scan"+again, was)
		default:
			moved = moved.Union(was.Slots.Minus(now.Slots))
		}
	}
	add(wanted.Minus(owned), "without a master; see 'rcm check'")

	openBefore, contestedBefore := unsettled(before)
	openAfter, contestedAfter := unsettled(after)
	add(openAfter, "open for a move; run it again when the move has ended, or if none is running, after 'rcm fix'")
	add(moved.Union(openBefore), "moved during the scan"+again)
	add(contestedBefore.Union(contestedAfter), "claimed by two masters; see 'rcm check'")

	// A slot that moved away and back leaves only these signs: a new epoch, or keys received by MIGRATE.
	for _, visit := range visits {
		now := after.Node(visit.master.ID)
		if now != nil && now.Epoch != visit.master.Epoch || visit.receivedAfter > 0 && visit.receivedAfter != visit.receivedBefore {
			add(visit.master.Slots, "%s took part in a move or a failover during the scan"+again, visit.master)
		}
	}
	return gaps
}

func unsettled(s *cluster.Snapshot) (open, contested cluster.SlotSet) {
	var claimed cluster.SlotSet
	for _, master := range s.LiveMasters() {
		open, contested = open.Union(master.View.Open()), contested.Union(claimed.Intersect(master.Slots))
		claimed = claimed.Union(master.Slots)
	}
	return open, contested
}
