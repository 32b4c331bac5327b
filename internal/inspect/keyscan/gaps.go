package keyscan

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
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

// Err describes the gaps under a heading that says what follows from them, or returns nil if there are none.
func (g Gaps) Err(heading string) error {
	if len(g) == 0 {
		return nil
	}
	const shown = 8
	reasons := list.Map(g[:min(len(g), shown)], func(gap Gap) string { return phrase.Slots(gap.Slots) + ": " + gap.Reason })
	if len(g) > shown {
		reasons = append(reasons, "and "+phrase.Count(g[shown:].Slots().Len(), "slot")+" more")
	}
	return advice.List(heading+":", reasons).Err(nil)
}

type masterVisit struct {
	master *cluster.Node
	err    error
}

// watch looks at a master's slots until ctx ends, and doubts any that it does not hold whole. A slot that
// moves away and back would otherwise leave no trace. Two moves take longer than the time between two looks.
func (s *Scan) watch(ctx context.Context, master *cluster.Node) {
	const shortestRest, restPerWork = 20 * time.Millisecond, 20
	for took := time.Duration(0); poll.Sleep(ctx, max(shortestRest, restPerWork*min(took, 10*time.Millisecond))) == nil; {
		start := time.Now()
		if view, err := s.Client.Conn(master).View(ctx); err == nil { // the scan meets any failure too
			s.doubt(master.Slots.Minus(view.Own().Slots).Union(view.Open()))
		}
		took = time.Since(start)
	}
}

func (s *Scan) doubt(slots cluster.SlotSet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.moved = s.moved.Union(slots)
}

// findGaps trusts a slot only if one server process was its only master, with all its keys, throughout the scan.
func findGaps(wanted cluster.SlotSet, visits []masterVisit, moved cluster.SlotSet, before, after *cluster.Snapshot) Gaps {
	found := gapList{left: wanted}
	const again = "; run it again"
	var owned cluster.SlotSet
	for _, visit := range visits {
		was, now := visit.master, after.Node(visit.master.ID)
		owned = owned.Union(was.Slots)
		switch {
		case visit.err != nil:
			found.add(heldBy(was), "%v", visit.err)
		case now != nil && !now.Reachable():
			found.add(was.Slots, "%s did not answer after the scan, so it may have been replaced during it", was)
		case now == nil || !now.IsMaster():
			found.add(was.Slots, "%s stopped being a master during the scan"+again, was)
		case now.Info["run_id"] != was.Info["run_id"]:
			found.add(was.Slots, "%s restarted during the scan"+again, was)
		case now.Epoch != was.Epoch && now.Slots.Equal(was.Slots) && moved.Intersect(was.Slots).IsZero(): // nothing explains that epoch
			found.add(was.Slots, "%s took part in a move or a failover during the scan"+again, was)
		default:
			moved = moved.Union(was.Slots.Minus(now.Slots))
		}
	}
	found.add(wanted.Minus(owned), "without a master; see 'rcm check'")

	openBefore, contestedBefore := unsettled(before)
	openAfter, contestedAfter := unsettled(after)
	found.add(openAfter, "open for a move; run it again when the move has ended, or if none is running, after 'rcm fix'")
	found.add(moved.Union(openBefore), "moved during the scan"+again)
	found.add(contestedBefore.Union(contestedAfter), "claimed by two masters; see 'rcm check'")
	return found.Gaps
}

// gapList gives each slot the first reason that is added for it.
type gapList struct {
	Gaps
	left cluster.SlotSet
}

func (g *gapList) add(slots cluster.SlotSet, format string, args ...any) {
	if slots = slots.Intersect(g.left); !slots.IsZero() {
		g.Gaps, g.left = append(g.Gaps, Gap{slots, fmt.Sprintf(format, args...)}), g.left.Minus(slots)
	}
}

func unsettled(s *cluster.Snapshot) (open, contested cluster.SlotSet) {
	var claimed cluster.SlotSet
	for _, master := range s.LiveMasters() {
		open, contested = open.Union(master.View.Open()), contested.Union(claimed.Intersect(master.Slots))
		claimed = claimed.Union(master.Slots)
	}
	return open, contested
}

// awaited says what must end before the slots can be scanned again, or returns "". It is
// hopeless if a master is dead, and has no replica that could take over.
func awaited(s *cluster.Snapshot, slots cluster.SlotSet) (cause string, hopeless bool) {
	if open, contested := unsettled(s); !open.Union(contested).Intersect(slots).IsZero() {
		cause = "slots are moving"
	}
	for _, master := range s.Masters() {
		if !master.Reachable() && !master.Slots.Intersect(slots).IsZero() {
			cause = fmt.Sprint(master, " ", nodestate.Of(master))
			hopeless = hopeless || !nodestate.Of(master).Transient() && !slices.ContainsFunc(s.Replicas(master.ID), (*cluster.Node).Reachable)
		}
	}
	unowned := slots.Minus(list.Union(s.Masters(), func(master *cluster.Node) cluster.SlotSet { return master.Slots }))
	if cause == "" && !unowned.IsZero() { // a master that has taken them may have been asked just before
		cause = "slots have no master"
	}
	return cause, hopeless
}
