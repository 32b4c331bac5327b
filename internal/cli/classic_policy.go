package cli

import (
	"context"
	"errors"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

// policy holds the options that have no flag, because only scripts for redis-cli need them.
// The translator sets them, so that no command has to know which spelling was used.
type policy struct {
	blankServersOnly  bool // create and add-node do not go on where an earlier run stopped
	threeMasters      bool // create makes no smaller cluster
	allowNoMasterAuth bool // a replica that could never sync is only a warning
	noRiskWarnings    bool // create does not judge the placement
	finalCheck        bool // create ends with a listing of the nodes
	noAudit           bool // check judges slots and nodes only, unless it is strict or prints JSON
	moveIsFault       bool // check fails on the open slots of rcm's own move
	coverBlank        bool // fix gives all slots to an empty server that is in no cluster
	askByLines        bool // reshard reads its answers from stdin, terminal or not
	capSlots          bool // reshard takes too many slots to mean all of the sources'
	weightsSkipEmpty  bool // a weight means nothing for a replica, and does not bring an empty master into a rebalance
	healthyTarget     bool // import refuses a cluster with any fault in its slots
	noClusterSource   bool // import would move by default, and must not empty a cluster
	lenientTLS        bool // certificate flags need no --tls, and imply --tls-chain-only
}

func redisCLIPolicy() policy {
	return policy{
		blankServersOnly: true, threeMasters: true, allowNoMasterAuth: true, noRiskWarnings: true, finalCheck: true, noAudit: true, coverBlank: true,
		moveIsFault: true, askByLines: true, capSlots: true, weightsSkipEmpty: true, healthyTarget: true, noClusterSource: true, lenientTLS: true,
	}
}

// admit applies blankServersOnly.
func (p policy) admit(candidates ...membership.Candidate) error {
	for _, c := range candidates {
		switch {
		case !p.blankServersOnly:
		case c.Err != nil:
			return ops.ConnectError{Err: c.Err}
		case c.Leftovers() != nil:
			return inClassic(c.Leftovers(), "[ERR] Node %s is not empty. Either the node already knows other nodes "+
				"(check with CLUSTER NODES) or contains some key in database 0.", c.Given)
		}
	}
	return nil
}

// admitJoin also counts a new master's functions as data.
func (p policy) admitJoin(join membership.JoinState, asReplica bool) error {
	err := p.admit(join.Candidate)
	if err == nil && p.blankServersOnly && !asReplica && len(join.Functions.Code) > 0 {
		return inClassic(membership.ErrHasFunctions,
			">>> New node already contains functions and can not be added to the cluster. Use FUNCTION FLUSH and try again.")
	}
	return err
}

// dropIdleWeights applies weightsSkipEmpty to the empty masters.
func (p policy) dropIdleWeights(s *cluster.Snapshot, options *rebalance.Options) {
	if !p.weightsSkipEmpty {
		return
	}
	for _, idle := range rebalance.LeftOut(s, rebalance.Options{UseEmptyMasters: options.UseEmptyMasters}) {
		delete(options.Weights, idle.ID)
	}
}

// requireThreeMasters does as the servers' own tool does: redis-cli refuses
// fewer, and valkey-cli has asked since 8.1.
func (a *app) requireThreeMasters(ctx context.Context, candidates []membership.Candidate, replicas int) error {
	switch {
	case !a.policy.threeMasters || len(candidates) >= 3*(replicas+1):
		return nil
	case !compat.CLIAllowsFewMasters.On(candidates[0].Node):
		return inClassic(errors.New("the nodes make fewer than 3 masters"), `*** ERROR: Invalid configuration for cluster creation.
*** Redis Cluster requires at least 3 master nodes.
*** This is not possible with %d nodes and %d replicas per node.
*** At least %d nodes are required. 'rcm create' accepts fewer.`, len(candidates), replicas, 3*(replicas+1))
	case a.yes || a.dryRun:
		return nil
	}
	return a.console.Confirm(ctx, ui.Question{
		Classic: []string{"Valkey cluster requires at least 3 primary nodes for automatic failover. Are you sure? (type 'yes' to accept): "},
	})
}
