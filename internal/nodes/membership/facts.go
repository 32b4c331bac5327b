package membership

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReadFacts asks those of the nodes that answer for what the gates need. It leaves out what a
// node refuses to say, and fails if one stops answering.
func (o Operator) ReadFacts(ctx context.Context, nodes ...*cluster.Node) (gate.Facts, error) {
	facts, reading := gate.Facts{}, sync.Mutex{}
	return facts, forAll(ctx, answering(nodes, nil), func(node *cluster.Node) error {
		own, err := o.readNodeFacts(ctx, node)
		reading.Lock()
		defer reading.Unlock()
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
		if list := conn.Do(ctx, "ACL", "LIST"); answered(list.Err) {
			facts.Users = health.ParseUsers(list.Strings())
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

// Examine is [Operator.ReadFacts] for some masters' shards. It also compares each replica's keys
// with its master's.
func (o Operator) Examine(ctx context.Context, s *cluster.Snapshot, masters ...*cluster.Node) (gate.Facts, error) {
	var followers []*cluster.Node
	for _, master := range masters {
		followers = append(followers, s.Replicas(master.ID)...)
	}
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
