//go:build bench

package bench

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// create makes a cluster with one replica for each master. It is done when
// every node is ok and knows every role, even if the tool returns sooner.
type create struct{ nodes int }

func (c create) prepare(_ *testing.T, s *stage) trial {
	return func(t *testing.T, with tool) sample {
		// A server that has idled alone takes longer to become ok, so none starts early.
		nodes := testbed.StartSeveral(t, c.nodes, testbed.Spec{Binary: s.server})
		start := time.Now()
		result := with.run(t, slices.Concat([]string{"create"}, testbed.Addrs(nodes...), []string{"--replicas", "1", "--yes"})...)
		for _, node := range nodes {
			testbed.Must(t, await(func() error { return c.settled(node) }))
		}
		result.elapsed = time.Since(start)
		return result
	}
}

func (c create) settled(node *testbed.Server) error {
	if !strings.Contains(node.Must("CLUSTER", "INFO"), "cluster_state:ok") {
		return fmt.Errorf("%s is not ok", node)
	}
	var owners int
	replicated := map[cluster.NodeID]bool{}
	for _, member := range node.View().Members {
		if member.MasterID != "" {
			replicated[member.MasterID] = true
		} else if !member.Slots.IsZero() {
			owners++
		}
	}
	if owners != c.nodes/2 || len(replicated) != owners {
		return fmt.Errorf("%s knows %d masters with slots, and replicas of %d", node, owners, len(replicated))
	}
	return nil
}

// check inspects a sound cluster with one replica for each master. It changes
// nothing, so the tools of a round share the cluster.
type check struct {
	nodes        int
	searchOwners bool
	data         dataset // without keys there would be nothing to search
	roundTrip    time.Duration

	running fleet
}

func (c *check) prepare(t *testing.T, s *stage) trial {
	if c.running == nil {
		c.running = s.startCluster(t, shape{masters: c.nodes / 2, replicas: c.nodes / 2, data: c.data, proxied: c.roundTrip > 0})
		t.Cleanup(func() { c.running = nil })
		testbed.Settle(t, c.running...)
		c.running.delay(c.roundTrip)
	}
	args := []string{"check", c.running[0].Addr()}
	if c.searchOwners {
		args = append(args, "--search-multiple-owners")
	}
	return func(t *testing.T, with tool) sample { return with.run(t, args...) }
}
