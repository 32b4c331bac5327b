package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReadFacts reads what the gates need from those of the nodes that are reachable. It leaves out what
// a node refuses to tell, and fails if a node stops answering.
func (o Operator) ReadFacts(ctx context.Context, nodes ...*cluster.Node) (gate.Facts, error) {
	facts, mu := gate.Facts{}, sync.Mutex{}
	return facts, forAll(ctx, answering(nodes, nil), func(node *cluster.Node) error {
		own, err := o.readNodeFacts(ctx, node)
		mu.Lock()
		defer mu.Unlock()
		facts[node.ID] = own
		return err
	})
}

func (o Operator) readNodeFacts(ctx context.Context, node *cluster.Node) (facts gate.NodeFacts, err error) {
	conn := o.Client.Conn(node)
	answered := func(failure error) bool {
		if !cluster.Refused(failure) {
			err = cmp.Or(err, failure)
		}
		return failure == nil
	}
	settings, failure := conn.Config(ctx, gate.Settings()...)
	if answered(failure); err != nil {
		return facts, err
	}
	facts.Settings = settings
	for name, value := range facts.Settings {
		if compat.SecretSetting(name) && value != "" {
			facts.Settings[name] = "set"
		}
	}
	if compat.ACL.On(node) {
		if users := conn.Do(ctx, "ACL", "LIST"); answered(users.Err) {
			facts.Users = health.ParseUsers(users.Strings())
			facts.UserNames = slices.Sorted(maps.Keys(facts.Users))
		} else if names := conn.Do(ctx, "ACL", "USERS"); answered(names.Err) {
			facts.UserNames = names.Strings()
		}
	}
	if compat.Functions.On(node) {
		if libraries, failure := compat.Libraries(ctx, conn); answered(failure) {
			facts.Libraries = libraries
		}
	}
	if abilities, failure := compat.ReadAbilities(ctx, conn, node); answered(failure) {
		facts.Abilities = abilities
	}
	return facts, err
}

// Examine reads the facts of the masters and of their replicas, and compares each replica's keys
// with its master's.
func (o Operator) Examine(ctx context.Context, s *cluster.Snapshot, masters ...*cluster.Node) (gate.Facts, error) {
	followers := slices.Concat(list.Map(masters, func(master *cluster.Node) []*cluster.Node { return s.Replicas(master.ID) })...)
	facts, err := o.ReadFacts(ctx, slices.Concat(masters, followers)...)
	for _, master := range answering(masters, func(n *cluster.Node) bool { return !n.View.Open().IsZero() }) {
		refusal, refuses := errors.AsType[*nodestate.WriteRefusal](nodestate.CheckWritable(ctx, o.Client, master))
		own := facts[master.ID]
		own.RefusesWrites = refuses && !refusal.Transient()
		facts[master.ID] = own
	}
	o.compareKeys(ctx, s, facts, o.settleTimeout(), followers...)
	return facts, err
}

func (o Operator) compareKeys(ctx context.Context, s *cluster.Snapshot, facts gate.Facts, maxWait time.Duration, nodes ...*cluster.Node) {
	for id, divergence := range replicas.Diverged(ctx, o.Client, s, nodes, maxWait) {
		own := facts[id]
		own.Diverged = &divergence
		facts[id] = own
	}
}

func liveReplicas(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return answering(s.Replicas(master.ID), nil)
}

// duration returns a setting that is in milliseconds, or else the fallback.
func (o Operator) duration(ctx context.Context, node *cluster.Node, setting string, fallback time.Duration) time.Duration {
	if settings, _ := o.Client.Conn(node).Config(ctx, setting); settings.Int(setting) > 0 {
		return time.Duration(settings.Int(setting)) * time.Millisecond
	}
	return fallback
}

var connectionAge = regexp.MustCompile(`\bage=(\d+)`)

// linkAge returns how long a replica has at least been connected to its master.
func (o Operator) linkAge(ctx context.Context, replica *cluster.Node) (age time.Duration, known bool) {
	link := connectionAge.FindStringSubmatch(o.Client.Conn(replica).Do(ctx, "CLIENT", "LIST", "TYPE", "master").Text())
	if link == nil {
		return 0, false
	}
	seconds, _ := strconv.Atoi(link[1])
	// The server's figure can be up to a second more than the truth.
	return time.Duration(max(seconds-1, 0)) * time.Second, true
}

func hasSlots(n *cluster.Node) bool  { return !n.Slots.IsZero() }
func ownsSlots(n *cluster.Node) bool { return n.IsMaster() && hasSlots(n) }

// wasElected reports whether a node has stood for election since it started.
func wasElected(n *cluster.Node) bool { return n.Info.Int("cluster_stats_messages_auth-req_sent") > 0 }

func linkIsUp(replica cluster.Info) bool { return replica["master_link_status"] == "up" }

// answering returns those of the nodes that are reachable and, unless it is nil, that keep accepts.
func answering(nodes []*cluster.Node, keep func(*cluster.Node) bool) []*cluster.Node {
	return list.Filter(nodes, func(n *cluster.Node) bool { return n.Reachable() && (keep == nil || keep(n)) })
}

// covers reports whether the nodes have every slot between them.
func covers(nodes []*cluster.Node) bool {
	var slots cluster.SlotSet
	for _, node := range nodes {
		slots = slots.Union(node.Slots)
	}
	return slots.Len() == cluster.SlotCount
}

func leftError(id cluster.NodeID) error {
	return fmt.Errorf("node %s has left the cluster meanwhile", id.Short())
}
