package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Find discovers the cluster, and waits for the needed nodes that are loading or busy.
func (r *Repairer) Find(ctx context.Context) (c discover.Cluster, err error) {
	waitErr := r.wait().While(ctx, func() (cause string) {
		c, err = r.find(ctx)
		return r.causeToWait(c, err)
	})
	return c, cmp.Or(waitErr, err)
}

// ReadState is [Repairer.Find], followed by a count of the keys. It changes nothing.
func (r *Repairer) ReadState(ctx context.Context) (state State, err error) {
	waitErr := r.wait().While(ctx, func() (cause string) {
		state.Cluster, err = r.find(ctx)
		cause = r.causeToWait(state.Cluster, err)
		if err == nil {
			if state, err = r.count(ctx, state.Cluster); cluster.Transient(err) {
				return err.Error()
			}
		}
		return cause
	})
	return state, cmp.Or(waitErr, err)
}

func (r *Repairer) wait() nodestate.Wait { return nodestate.Wait{Needs: r.Options.Needs, Note: r.Note} }

// find retries on states that often last only a moment: two owners during a failover,
// and a dead node that shows as linked while a peer tries to connect to it.
func (r *Repairer) find(ctx context.Context) (c discover.Cluster, err error) {
	triesLeft := 5
	err = poll.Schedule{Interval: 30 * time.Millisecond}.Retry(ctx, func(time.Duration) (bool, error) {
		if c, err = r.Finder.Find(ctx); err != nil {
			return false, err
		}
		triesLeft--
		_, contested := health.Coverage(c.Snapshot)
		return triesLeft > 0 && (!contested.IsZero() || slices.ContainsFunc(c.Nodes, isDownOnlyForRcm)), nil
	})
	return c, err
}

func (r *Repairer) causeToWait(c discover.Cluster, err error) string {
	others := c.Unanswered
	for _, outsider := range c.Outsiders {
		others = append(slices.Clip(others), outsider.Node)
	}
	if i := slices.IndexFunc(others, func(n *cluster.Node) bool { return nodestate.Of(n).Transient() }); i >= 0 {
		return fmt.Sprint(others[i], " ", nodestate.Of(others[i]))
	}
	return r.wait().Cause(c.Snapshot, err)
}

func (r *Repairer) count(ctx context.Context, c discover.Cluster) (State, error) {
	state := State{
		Cluster: c, History: r.history, Refusing: map[cluster.NodeID]advice.Text{}, FormerImporters: map[cluster.NodeID]*cluster.Node{},
		Keys: map[cluster.NodeID]slotstats.Counts{}, Hidden: map[cluster.NodeID]int64{}, Unreadable: map[cluster.NodeID]bool{},
		AlwaysEligible: map[cluster.NodeID]bool{},
	}
	r.askTargets(ctx, state)
	nodes := c.Filter(func(n *cluster.Node) bool { return isReady(n) && !isInSync(c.Snapshot, n) })
	for _, outsider := range c.Outsiders {
		if isReady(outsider.Node) && discover.IsAlone(outsider.Node) {
			nodes = append(nodes, outsider.Node)
		}
	}
	_, contested := health.Coverage(c.Snapshot)
	var mu sync.Mutex
	if err := each.Do(nodes, func(node *cluster.Node) error {
		counts, hidden, err := slotstats.All(ctx, r.Client.Conn(node), node, rescue.ReadableSlots(node))
		mayBeEmptied := node.IsReplica() || c.Node(node.ID) == nil || !node.Slots.Intersect(contested).IsZero() ||
			slices.ContainsFunc(c.Replicas(node.ID), func(n *cluster.Node) bool { return isReady(n) && !isInSync(c.Snapshot, n) })
		readable := mayBeEmptied && len(counts) > 0 && rescue.CanRead(ctx, r.Client, node)
		eligible := node.IsReplica() && r.isAlwaysEligible(ctx, node)
		mu.Lock()
		defer mu.Unlock()
		state.AlwaysEligible[node.ID] = eligible
		state.Keys[node.ID], state.Hidden[node.ID], state.Unreadable[node.ID] = counts, hidden, !readable
		return err
	}); err != nil {
		return state, fmt.Errorf("cannot count the keys: %w", err)
	}
	if err := r.readStrays(ctx, &state); err != nil {
		return state, fmt.Errorf("cannot compare the stray keys: %w", err)
	}
	var err error
	if slices.ContainsFunc(NewPlan(state, r.Options).Steps, Step.needsFacts) {
		state.Facts, err = r.operator().ReadFacts(ctx, slices.Concat(nodes, c.Filter(func(n *cluster.Node) bool { return isInSync(c.Snapshot, n) }))...)
	}
	return state, err
}

// isAlwaysEligible assumes the servers' default where CONFIG is denied.
func (r *Repairer) isAlwaysEligible(ctx context.Context, replica *cluster.Node) bool {
	const factor = "cluster-replica-validity-factor"
	settings, _ := r.Client.Conn(replica).Config(ctx, factor)
	return settings[factor] == "0"
}

// askTargets records what keeps the targets of open moves from finishing them. It
// ignores errors, which recur when the move itself is checked.
func (r *Repairer) askTargets(ctx context.Context, state State) {
	named := map[cluster.NodeID]bool{}
	for _, master := range state.LiveMasters() {
		for _, id := range master.View.Migrating {
			if target := state.Node(id); target != nil {
				named[cmp.Or(target.MasterID, id)] = true
			}
		}
	}
	for _, target := range keep(state.LiveMasters(), func(n *cluster.Node) bool { return named[n.ID] }) {
		if refusal, refuses := errors.AsType[*nodestate.WriteRefusal](nodestate.CheckWritable(ctx, r.Client, target)); refuses {
			state.Refusing[target.ID] = advice.Textf("%v; %s", refusal, refusal.Remedy(state.Entry))
		}
		state.FormerImporters[target.ID], _ = slotstats.FormerImporter(ctx, r.Client.Conn(target), state.Snapshot, target)
	}
}
