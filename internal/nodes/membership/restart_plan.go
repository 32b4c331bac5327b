package membership

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// startTimeError is how far off a node's start time can be, since servers give uptime in whole seconds.
const startTimeError = 1100 * time.Millisecond

// RestartFacts is what a snapshot does not show, for the nodes that answer.
type RestartFacts struct {
	Now     time.Time
	Started map[cluster.NodeID]time.Time // by this machine's clock
	gate.Facts
}

// ReadRestartFacts fails if a node refuses INFO, since its uptime and run ID are what shows a restart.
func (o Operator) ReadRestartFacts(ctx context.Context, s *cluster.Snapshot) (RestartFacts, error) {
	known, err := o.ReadFacts(ctx, s.Nodes...)
	if err != nil {
		return RestartFacts{}, err
	}
	facts, nodes := RestartFacts{time.Now(), map[cluster.NodeID]time.Time{}, known}, s.Reachable()
	started, err := list.MapAtOnce(nodes, func(node *cluster.Node) (time.Time, error) {
		asked := time.Now()
		info, err := o.Client.Conn(node).Info(ctx, "server")
		return asked.Add(-time.Duration(info.Int("uptime_in_seconds")) * time.Second), err
	})
	for i := range started {
		facts.Started[nodes[i].ID] = started[i]
	}
	return facts, err
}

// RestartOptions say which nodes to restart.
type RestartOptions struct {
	Nodes []*cluster.Node
	// Since continues a run: the nodes that have started after it are done.
	Since time.Time
	// Masters are to be masters at the end, whatever they are now.
	Masters []*cluster.Node
}

// RestartStep is the turn of one node. If it owns slots by then, it is failed over before its restart.
type RestartStep struct {
	Node    *cluster.Node
	Restart bool
	// Master makes it a master afterwards.
	Master bool
	// Downtime restarts it as a master, for lack of a replica.
	Downtime bool
}

// RestartPlan is a rolling restart, or what is left of one.
type RestartPlan struct {
	Since time.Time
	Steps []RestartStep
	Done  []*cluster.Node // restarted by an earlier run
	Risks []risk.Risk

	selected []cluster.NodeID
	cluster  *cluster.Snapshot
}

// plainWord matches what is safe in a shell, since the user's command might use a host or an ID without quotes.
var plainWord = regexp.MustCompile(`^[\w:][\w.:%-]*$`)

// PlanRestart puts the nodes that are down first, then the other replicas, and then the masters.
func PlanRestart(s *cluster.Snapshot, facts RestartFacts, options RestartOptions) (*RestartPlan, error) {
	if err := health.Require(s); err != nil {
		return nil, err
	}
	plan := &RestartPlan{Since: options.Since, cluster: s}
	if plan.Since.IsZero() {
		plan.Since = newSince(facts)
	}
	for _, node := range options.Nodes {
		if !plainWord.MatchString(node.Address.Host) || !plainWord.MatchString(string(node.ID)) {
			return nil, fmt.Errorf("node %s has no usable address (%.80q), so no command could restart it; remove it with 'rcm del-node', or name the other nodes", node.ID.Short(), node.Address.Host)
		}
		plan.selected = append(plan.selected, node.ID)
	}
	plan.Done = list.Filter(options.Nodes, func(n *cluster.Node) bool { return facts.Started[n.ID].After(plan.Since) })
	var masters []RestartStep
	for _, owner := range s.Filter(ownsSlots) {
		master := plan.originalMaster(s, owner, facts, options.Masters)
		masters = append(masters, RestartStep{Node: master, Restart: plan.isPending(master), Master: true})
		if err := plan.assess(s, owner, &masters[len(masters)-1], facts.Facts); err != nil {
			return nil, err
		}
	}
	others := s.Filter(func(n *cluster.Node) bool {
		return plan.isPending(n) && !slices.ContainsFunc(masters, func(m RestartStep) bool { return m.Node == n })
	})
	slices.SortStableFunc(others, func(a, b *cluster.Node) int { return list.OneIf(a.Reachable()) - list.OneIf(b.Reachable()) })
	// A master that an earlier run has demoted, and not yet promoted back, comes first.
	slices.SortStableFunc(masters, func(a, b RestartStep) int { return list.OneIf(ownsSlots(a.Node)) - list.OneIf(ownsSlots(b.Node)) })
	plan.Steps = append(list.Map(others, func(n *cluster.Node) RestartStep { return RestartStep{Node: n, Restart: true} }), masters...)
	return plan, nil
}

// newSince returns a whole second that is after every node's start, by more than [startTimeError].
// It can be in the future, and [rollingRestart.notBefore] then delays the first restart.
func newSince(facts RestartFacts) time.Time {
	since := facts.Now.Add(-startTimeError).Truncate(time.Second)
	for _, started := range facts.Started {
		if latest := started.Add(2 * startTimeError); latest.After(since) {
			since = latest.Truncate(time.Second).Add(time.Second)
		}
	}
	return since
}

func (p *RestartPlan) isPending(n *cluster.Node) bool {
	return p.isSelected(n) && !slices.Contains(p.Done, n)
}

// originalMaster returns the master that a shard had before the run that is being continued. That run
// restarts the replicas, promotes one, restarts the master, and promotes it again. So if the owner is
// the only node that was restarted and then elected, it is a stand-in, and the original master is the
// node that is still to be restarted, or else the one that was restarted last.
func (p *RestartPlan) originalMaster(s *cluster.Snapshot, owner *cluster.Node, facts RestartFacts, named []*cluster.Node) *cluster.Node {
	replicas := s.Replicas(owner.ID)
	if master, found := list.Find(named, func(n *cluster.Node) bool { return n == owner || slices.Contains(replicas, n) }); found {
		return master
	}
	promotedByRun := func(n *cluster.Node) bool { return slices.Contains(p.Done, n) && wasElected(n) }
	if !promotedByRun(owner) || slices.ContainsFunc(replicas, promotedByRun) {
		return owner
	}
	last := owner
	for _, replica := range replicas {
		switch {
		case p.isPending(replica):
			return replica
		case !slices.Contains(p.Done, replica): // it is not part of the run, and may have been the stand-in
			return owner
		case last == owner || facts.Started[replica.ID].After(facts.Started[last.ID]):
			last = replica
		}
	}
	return last
}

// assess gates the restarts in one shard as far as they can be judged now. Each is gated again in its turn.
func (p *RestartPlan) assess(s *cluster.Snapshot, owner *cluster.Node, master *RestartStep, facts gate.Facts) error {
	// A replica that is down counts if it is to be restarted, since that happens first.
	replicas := slices.DeleteFunc(s.Replicas(owner.ID), func(n *cluster.Node) bool { return nodestate.Of(n) == nodestate.Down && !p.isPending(n) })
	returning := len(answering(replicas, nil)) < len(replicas)
	master.Downtime = master.Restart && len(replicas) == 0
	for _, node := range answering(append(slices.Clip(replicas), owner), p.isPending) {
		stop := gate.Erasure{Node: node, Restart: true, Replaced: returning}
		if node == owner && !master.Downtime {
			if stop.Successor = bestReplica(s, owner, p.successors(replicas, p.isSelected), gate.Graceful, facts, nil); stop.Successor == nil {
				continue
			}
		}
		// The failover is gated now only if no replica is part of the run. A restart can change everything
		// that the gate checks, and a replica that an earlier run has restarted may still be syncing.
		if stop.Successor != nil && !slices.ContainsFunc(replicas, p.isSelected) {
			failover, err := planHandover(s, stop.Successor, facts, true)
			if err != nil {
				return err
			}
			p.Risks = append(p.Risks, failover.Risks...)
		}
		stop, err := gate.Erase(s, stop, facts)
		if err != nil {
			return err
		}
		p.Risks = append(p.Risks, stop.Risks...)
	}
	return nil
}

func (p *RestartPlan) isSelected(n *cluster.Node) bool { return slices.Contains(p.selected, n.ID) }

// successors returns the replicas that may take over: the restarted ones, or all if none is part of the run.
func (p *RestartPlan) successors(replicas []*cluster.Node, restarted func(*cluster.Node) bool) []*cluster.Node {
	if !slices.ContainsFunc(replicas, p.isSelected) {
		restarted = nil
	}
	return answering(replicas, restarted)
}
