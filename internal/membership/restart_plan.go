package membership

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Servers give their uptime in whole seconds, so a start time is only known this well.
const startTimeError = 1100 * time.Millisecond

// RestartFacts is what a snapshot does not show, for the nodes that answer.
type RestartFacts struct {
	Now      time.Time
	Started  map[cluster.NodeID]time.Time // by this machine's clock
	Settings map[cluster.NodeID]cluster.Info
}

// ReadRestartFacts fails if a node hides its uptime or run ID, by which a restart is recognised.
func (o Operator) ReadRestartFacts(ctx context.Context, s *cluster.Snapshot) (RestartFacts, error) {
	facts := RestartFacts{time.Now(), map[cluster.NodeID]time.Time{}, map[cluster.NodeID]cluster.Info{}}
	type answer struct {
		started  time.Time
		settings cluster.Info
		err      error
	}
	nodes := s.Reachable()
	for i, a := range cluster.AskAll(nodes, func(node *cluster.Node) answer {
		asked := time.Now()
		info, err := o.Client.Conn(node).Info(ctx, "server")
		settings, _ := o.Client.Conn(node).Config(ctx, "save", "min-replicas-to-write", maxSyncReplicas) // the plan assumes the worst without them
		return answer{asked.Add(-time.Duration(info.Int("uptime_in_seconds")) * time.Second), settings, err}
	}) {
		if a.err != nil {
			return facts, a.err
		}
		facts.Started[nodes[i].ID], facts.Settings[nodes[i].ID] = a.started, a.settings
	}
	return facts, nil
}

// RestartOptions say which nodes to restart.
type RestartOptions struct {
	Nodes []*cluster.Node
	// Since continues a run: the nodes that have started after it are done.
	Since time.Time
	// Masters are to be masters at the end, whatever they are now.
	Masters       []*cluster.Node
	AllowDowntime bool
}

// RestartStep is about one node. If it owns slots by then, a restart begins with a failover.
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
	Since    time.Time
	Steps    []RestartStep
	Done     []*cluster.Node // restarted by an earlier run
	Warnings []string

	selected []cluster.NodeID
	cluster  *cluster.Snapshot
	settings map[cluster.NodeID]cluster.Info
}

// ErrDowntime is wrapped by the refusal of a restart that would interrupt a shard.
var ErrDowntime = errors.New("--allow-downtime accepts that")

// The user's command gets these in its environment, and may not quote them.
var plainWord = regexp.MustCompile(`^[\w:][\w.:%-]*$`)

// PlanRestart puts the nodes that are down first, then the other replicas, and then the masters.
func PlanRestart(s *cluster.Snapshot, facts RestartFacts, options RestartOptions) (*RestartPlan, error) {
	if err := health.Require(s); err != nil {
		return nil, err
	}
	plan := &RestartPlan{Since: options.Since, cluster: s, settings: facts.Settings}
	if plan.Since.IsZero() {
		plan.Since = newSince(facts)
	}
	for _, node := range options.Nodes {
		if !plainWord.MatchString(node.Address.Host) || !plainWord.MatchString(string(node.ID)) {
			return nil, fmt.Errorf("node %s has no usable address (%.80q), so no command could restart it; remove it with 'rcm del-node', or name the other nodes", node.ID.Short(), node.Address.Host)
		}
		if plan.selected = append(plan.selected, node.ID); facts.Started[node.ID].After(plan.Since) {
			plan.Done = append(plan.Done, node)
		}
	}
	var masters []RestartStep
	for _, owner := range s.Filter(ownsSlots) {
		master := plan.originalMaster(s, owner, facts, options.Masters)
		masters = append(masters, RestartStep{Node: master, Restart: plan.isPending(master), Master: true})
		if err := plan.assess(s, owner, &masters[len(masters)-1], facts, options.AllowDowntime); err != nil {
			return nil, err
		}
	}
	for _, down := range []bool{true, false} {
		for _, node := range s.Filter(plan.isPending) {
			if node.Reachable() != down && !slices.ContainsFunc(masters, func(m RestartStep) bool { return m.Node == node }) {
				plan.Steps = append(plan.Steps, RestartStep{Node: node, Restart: true})
			}
		}
	}
	// A shard that an earlier run has left half-way comes before the other masters.
	slices.SortStableFunc(masters, func(a, b RestartStep) int { return oneIf(ownsSlots(a.Node)) - oneIf(ownsSlots(b.Node)) })
	plan.Steps = append(plan.Steps, masters...)
	return plan, nil
}

// newSince returns a whole second that is clearly after every node's start. No restart may
// begin until it is clearly past.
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
	return slices.Contains(p.selected, n.ID) && !slices.Contains(p.Done, n)
}

func wasElected(n *cluster.Node) bool { return n.Info.Int("cluster_stats_messages_auth-req_sent") > 0 }

// originalMaster returns the master that a shard had before the run that is being continued.
// That run restarts the replicas, promotes one, restarts the master and promotes it again. So
// if the owner is the only node that was restarted and then elected, the master is the last to restart.
func (p *RestartPlan) originalMaster(s *cluster.Snapshot, owner *cluster.Node, facts RestartFacts, named []*cluster.Node) *cluster.Node {
	replicas := s.Replicas(owner.ID)
	if i := slices.IndexFunc(named, func(n *cluster.Node) bool { return n == owner || slices.Contains(replicas, n) }); i >= 0 {
		return named[i]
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
		case !slices.Contains(p.Done, replica): // one that is left out may have stood in for the owner
			return owner
		case last == owner || facts.Started[replica.ID].After(facts.Started[last.ID]):
			last = replica
		}
	}
	return last
}

// assess refuses to interrupt a shard, unless that is allowed and loses no data.
func (p *RestartPlan) assess(s *cluster.Snapshot, owner *cluster.Node, master *RestartStep, facts RestartFacts, allowDowntime bool) error {
	// One that is down is restarted first.
	replicas := slices.DeleteFunc(s.Replicas(owner.ID), func(n *cluster.Node) bool { return nodestate.Of(n) == nodestate.Down && !p.isPending(n) })
	settings := facts.Settings[owner.ID]
	var interruption string
	switch needed := max(1, settings.Int("min-replicas-to-write")); {
	case master.Restart && len(replicas) == 0:
		if owner.Info["aof_enabled"] != "1" && settings["save"] == "" {
			return fmt.Errorf("%s has no replica that answers and is not seen to save its data, so a restart would lose its keys; first add a replica with 'rcm add-node --replica --master-id %s'", owner, owner.ID.Short())
		}
		master.Downtime = true
		interruption = fmt.Sprintf("%s has no replica that answers, so nobody serves %s while it restarts", owner, phrase.Slots(owner.Slots))
	case health.NeedsReplicas(owner) && int64(len(replicas)) <= needed && (master.Restart || slices.ContainsFunc(replicas, p.isPending)):
		interruption = fmt.Sprintf("%s needs %s to take writes (min-replicas-to-write), and lacks one while a node of its shard restarts", owner, phrase.Count(needed, "replica"))
	default:
		return nil
	}
	if p.Warnings = append(p.Warnings, interruption); allowDowntime {
		return nil
	}
	return fmt.Errorf("%s; add a replica first, or %w", interruption, ErrDowntime)
}
