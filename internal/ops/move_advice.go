package ops

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// explainRefusal adds to a failed check what to do, and what clients see meanwhile.
func explainRefusal(s *cluster.Snapshot, err error) error {
	refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err)
	if err = withRemedy(s, err); refuses && len(refusal.Node.View.Importing) > 0 {
		return advice.Errorf("%w; until then, clients cannot write new or moved keys in the open %s; this closes those in which nothing has moved: %s",
			err, phrase.Slots(refusal.Node.View.Open()), advice.Run("fix", s.Entry))
	}
	return err
}

// withRemedy names the flag or the command that overcomes a refusal.
func withRemedy(s *cluster.Snapshot, err error) error {
	_, big := errors.AsType[*move.BigKeyError](err)
	switch refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err); {
	case refuses && refusal.Cause == nodestate.TooFewReplicas && len(refusal.Node.View.Members) == 1:
		return advice.Errorf("%w; first add it without slots: %s; then give it a replica: %s; and then run: %s", err,
			advice.AddNode(refusal.Node.String(), s.Entry), advice.AddReplica(s.Entry, refusal.Node), advice.Run("rebalance", s.Entry, "--use-empty-masters"))
	case refuses:
		return advice.Errorf("%w; %s", err, refusal.Remedy(s.Entry))
	case errors.Is(err, reshard.ErrUnprovenMove):
		return advice.Errorf("%w; this closes them and puts any keys in a file: %s; with --allow-data-loss instead, it gives those to the slots' owner",
			err, advice.Run("fix", s.Entry, "--rescue-strays"))
	case big:
		return fmt.Errorf("%w; --allow-big-keys moves it anyway", err)
	case errors.Is(err, reshard.ErrNoRoom):
		return fmt.Errorf("%w; raise its maxmemory, or move fewer slots", err)
	}
	return err
}

// describeOpen says what clients see in the slots that a failed run has left open.
func describeOpen(result reshard.Result, cause error) string {
	if result.Open.IsZero() {
		return "no slot is open"
	}
	seen := "clients are redirected for moved and new keys, and may get TRYAGAIN for several at once"
	refusal, refuses := errors.AsType[*nodestate.WriteRefusal](cause)
	switch {
	case refuses && refusal.Node.Slots.Intersect(result.Open).IsZero():
		seen = "clients cannot write new keys or those that have moved"
	case refuses:
		seen = "clients cannot write the keys that have not moved"
	case slices.ContainsFunc(result.Snapshot.Masters(), func(n *cluster.Node) bool { return n.Info["cluster_state"] == "fail" }):
		seen = "clients get CLUSTERDOWN, as in other slots, until the cluster is up again"
	case slices.ContainsFunc(result.Snapshot.Masters(), func(n *cluster.Node) bool { return nodestate.Of(n) != nodestate.Ready }):
		seen = "clients need both nodes of the move, and fail while either is away"
	}
	return fmt.Sprintf("in the open %s, %s. The next rebalance, reshard or fix finishes what is open", phrase.Slots(result.Open), seen)
}
