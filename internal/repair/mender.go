package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// settleTimeout bounds each wait for nodes to show what a step has done.
const settleTimeout = 30 * time.Second

// Mender reads a cluster's state and runs plans on it.
type Mender struct {
	Client *cluster.Client
	// Given are the addresses that the user gave.
	Given      []cluster.Address
	PreferIPv6 bool
	// Search looks for stray keys in every slot, not only in those in trouble.
	Search bool
	// Move tunes how keys are carried.
	Move reshard.Options
	// Finish runs a plan with the mover.
	Finish func(context.Context, *cluster.Snapshot, reshard.Plan) error
	// Begin is told of each step before it runs.
	Begin func(Step)
	// Alert is told of keys that a person should look at.
	Alert func(message string)
	// Note is told what is being waited for.
	Note func(message string)

	session *migrate.Session
}

// RescueFile returns the file that holds the differing copies that lost, if any did.
func (m *Mender) RescueFile() string {
	if m.session == nil {
		return ""
	}
	path, _ := m.session.Rescued()
	return path
}

// Survey completes a snapshot to a state. It changes nothing.
func (m *Mender) Survey(ctx context.Context, s *cluster.Snapshot) (state State, err error) {
	state = State{Snapshot: s, Keys: map[cluster.NodeID]census.Counts{}, Given: map[cluster.NodeID]cluster.Address{}}
	type answer struct {
		counts census.Counts
		err    error
	}
	masters, slots := s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && nodestate.Of(n) == nodestate.Ready }), troubled(s)
	for i, answer := range cluster.AskAll(masters, func(master *cluster.Node) answer {
		wanted := slots
		if m.Search {
			wanted = slots.Union(cluster.AllSlots().Minus(master.Slots))
		}
		counts, err := census.CountForeign(ctx, m.Client.Conn(master), master, wanted)
		return answer{counts, err}
	}) {
		if answer.err != nil {
			return state, answer.err
		}
		state.Keys[masters[i].ID] = answer.counts
	}
	state.Refusing = m.refusingTargets(ctx, s)

	for i, node := range cluster.AskAll(m.Given, func(address cluster.Address) *cluster.Node {
		node, _ := m.Client.Inspect(ctx, address) // one that does not answer is no news
		return node
	}) {
		if node != nil && s.Node(node.ID) != nil {
			ip, err := gossip.Resolve(ctx, m.Client, m.Given[i].Host, m.PreferIPv6)
			if err == nil {
				state.Given[node.ID] = cluster.Address{Host: ip, Port: m.Given[i].Port}
			}
		}
	}
	return state, nil
}

// refusingTargets asks the masters to which others are migrating slots.
func (m *Mender) refusingTargets(ctx context.Context, s *cluster.Snapshot) map[cluster.NodeID]string {
	named := map[cluster.NodeID]bool{}
	for _, master := range s.LiveMasters() {
		for _, id := range master.View.Migrating {
			if target := s.Node(id); target != nil {
				named[cmp.Or(target.MasterID, id)] = true
			}
		}
	}
	targets, refusing := keep(s.LiveMasters(), func(n *cluster.Node) bool { return named[n.ID] }), map[cluster.NodeID]string{}
	for _, err := range cluster.AskAll(targets, func(n *cluster.Node) error { return nodestate.CheckWritable(ctx, m.Client, n) }) {
		// Any other failure shows when the move is checked.
		if refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err); refuses {
			refusing[refusal.Node.ID] = fmt.Sprintf("%v; %s", refusal, refusal.Cure(s.Entry))
		}
	}
	return refusing
}

// Run carries out a plan, and returns how many of its steps are done. If ctx ends,
// it stops between two kinds of step; a new plan goes on from there.
func (m *Mender) Run(ctx context.Context, state State, plan Plan) (done int, err error) {
	for done < len(plan.Steps) {
		steps := plan.Steps[done:]
		if end := slices.IndexFunc(steps, func(s Step) bool { return s.Action != steps[0].Action }); end >= 0 {
			steps = steps[:end]
		}
		if ctx.Err() != nil {
			return done, context.Cause(ctx)
		}
		for _, step := range steps {
			m.Begin(step)
		}
		if err := m.run(ctx, state, steps); err != nil {
			return done, fmt.Errorf("the %s step failed: %w", steps[0].Action, err)
		}
		done += len(steps)
	}
	return done, nil
}

// run takes steps of one kind.
func (m *Mender) run(ctx context.Context, state State, steps []Step) error {
	switch steps[0].Action {
	case Rejoin:
		return m.rejoin(ctx, state, steps)
	case Promote:
		return inTurn(ctx, steps, m.promote)
	case Withdraw:
		return atOnce(context.WithoutCancel(ctx), steps, m.withdraw)
	case Align:
		return m.align(ctx, steps)
	case Cover:
		return m.cover(ctx, steps)
	case Close:
		return atOnce(ctx, steps, m.close)
	case Rescue:
		return inTurn(ctx, steps, m.rescue)
	case Carry:
		return inTurn(ctx, steps, m.carry)
	case Finish:
		return m.finish(ctx, steps)
	case Follow:
		return atOnce(ctx, steps, m.follow)
	case Forget:
		return inTurn(ctx, steps, m.forget)
	}
	return fmt.Errorf("there is no such action as %q", steps[0].Action)
}

func inTurn[Item any](ctx context.Context, items []Item, act func(context.Context, Item) error) error {
	for _, item := range items {
		if err := act(ctx, item); err != nil {
			return err
		}
	}
	return nil
}

func atOnce[Item any](ctx context.Context, items []Item, act func(context.Context, Item) error) error {
	return inTurn(ctx, cluster.AskAll(items, func(item Item) error { return act(ctx, item) }), func(_ context.Context, err error) error { return err })
}

// await waits until no live node lacks what it should show. Meanwhile it calls
// hurry, now and then, with those that do.
func (m *Mender) await(ctx context.Context, what string, shows func(*cluster.Node) bool, hurry func(s *cluster.Snapshot, behind []*cluster.Node)) (*cluster.Snapshot, error) {
	const repeatAfter = 500 * time.Millisecond
	var hurried time.Time
	return m.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		behind := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && !shows(n) })
		if len(behind) == 0 {
			return nil
		}
		if hurry != nil && time.Since(hurried) > repeatAfter {
			hurry(s, behind)
			hurried = time.Now()
		}
		return fmt.Errorf("%s does not show that %s", behind[0], what)
	})
}

// Settle waits until a cluster whose slots are in order serves them, and returns
// a last snapshot either way.
func (m *Mender) Settle(ctx context.Context, s *cluster.Snapshot) (*cluster.Snapshot, error) {
	if !troubled(s).IsZero() {
		return s, nil
	}
	return m.await(ctx, "the cluster is up", func(n *cluster.Node) bool { return n.Info["cluster_state"] != "fail" }, nil)
}
