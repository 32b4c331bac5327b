package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func holdsNothing(n *cluster.Node) bool {
	return n.IsMaster() && n.Slots.Union(n.View.Open()).IsZero() && n.Info["role"] != "" && n.Info.Keys() == 0
}

// forking returns the node that makes each master's snapshot.
func (p *Plan) forking() []*cluster.Node {
	if p.FromReplicas {
		return p.Replicas
	}
	return p.Masters
}

// chooseReplicas returns, for each master, a replica that has all that the master has acknowledged by now.
func chooseReplicas(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, masters []*cluster.Node, timeout time.Duration) ([]*cluster.Node, error) {
	type choice struct {
		replica *cluster.Node
		refusal string
	}
	if len(masters) == 0 {
		return nil, errors.New("no master has slots or keys")
	}
	choices := cluster.AskAll(masters, func(master *cluster.Node) choice {
		var faults []string
		for _, replica := range readiestFirst(s, master) {
			fault := faultOf(ctx, client, s, master, replica, timeout)
			if fault == "" {
				return choice{replica: replica}
			}
			faults = append(faults, fmt.Sprint(replica, " ", fault))
		}
		return choice{refusal: fmt.Sprintf("%s: %s", master, cmp.Or(strings.Join(faults, "; "), "it has no replica"))}
	})
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if refusals := list.Filter(list.Map(choices, func(c choice) string { return c.refusal }), func(text string) bool { return text != "" }); refusals != nil {
		return nil, advice.Lines(advice.List("not every master has a replica with all its writes:", refusals),
			advice.Textf("Leave out --from-replicas to fork the masters, or see: %s", advice.Run("check", s.Entry))).Err(nil)
	}
	return list.Map(choices, func(c choice) *cluster.Node { return c.replica }), nil
}

func readiestFirst(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return slices.SortedStableFunc(slices.Values(s.Replicas(master.ID)), func(a, b *cluster.Node) int {
		linkA, lagA := nodestate.LinkOf(s, a)
		linkB, lagB := nodestate.LinkOf(s, b)
		return cmp.Or(list.OneIf(linkB == nodestate.LinkUp)-list.OneIf(linkA == nodestate.LinkUp),
			list.OneIf(compat.HasChild(a.Info))-list.OneIf(compat.HasChild(b.Info)), cmp.Compare(lagA, lagB))
	})
}

// faultOf says why a replica cannot stand for its master, or returns "".
func faultOf(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, master, replica *cluster.Node, timeout time.Duration) string {
	switch link, _ := nodestate.LinkOf(s, replica); {
	case !replica.Reachable():
		return nodestate.Of(replica).String()
	case link == nodestate.LinkUnknown || master.Info["role"] == "":
		return "cannot be seen to catch up without INFO"
	case !replicas.HasCaughtUp(ctx, client, master, replica, timeout):
		return fmt.Sprintf("has not caught up, and its link was %s", link)
	}
	if d, diverged := replicas.Diverged(ctx, client, s, []*cluster.Node{replica}, timeout)[replica.ID]; diverged {
		return fmt.Sprintf("differs from it: %s", d)
	}
	// A Redis 7.0 replica keeps the keys that its master has dropped with a slot. Where slots
	// may not be counted, the totals have been compared.
	foreign, _ := slotstats.Count(ctx, client.Conn(replica), slotstats.Databases(replica), cluster.AllSlots().Minus(master.Slots))
	onMaster, _ := slotstats.Count(ctx, client.Conn(master), slotstats.Databases(master), slotstats.Slots(foreign))
	if maps.DeleteFunc(foreign, func(slot cluster.Slot, keys int64) bool { return keys <= onMaster[slot] }); len(foreign) > 0 {
		return fmt.Sprintf("has keys in %s that its master lacks, so it needs a full sync", phrase.Slots(slotstats.Slots(foreign)))
	}
	return ""
}

// replicaChange says how a chosen replica has stopped following its master, or returns "".
func (p *Plan) replicaChange(now *cluster.Snapshot) string {
	for i, was := range p.Replicas {
		is := now.Node(was.ID)
		if is == nil || is.MasterID != p.Masters[i].ID || is.Info["run_id"] != was.Info["run_id"] || is.Info["master_link_status"] != "up" {
			return fmt.Sprintf("%s stopped following %s", was, p.Masters[i])
		}
	}
	return ""
}
