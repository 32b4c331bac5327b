package membership

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// requireEmpty gives the usual advice, to empty the candidate, only if it serves no other cluster.
func (j JoinState) requireEmpty() error {
	sharesNodes := slices.ContainsFunc(j.Node.View.Members, func(m cluster.Member) bool { return j.Cluster.Node(m.ID) != nil })
	switch {
	case j.IsSwapped():
		return advice.Errorf("%w. %s", j.Leftovers(), j.SwapAdvice())
	case j.knowsOwners() && j.Node.Info["cluster_state"] == "ok" && !sharesNodes:
		return fmt.Errorf("%w. It belongs to another cluster, which is up, so check the address", j.Leftovers())
	}
	return unfit(j.Leftovers())
}

// IsSwapped reports whether the candidate is in a cluster with slots, and the cluster is one server without any.
func (j JoinState) IsSwapped() bool {
	return len(j.Cluster.Nodes) == 1 && j.Cluster.Entry.Slots.IsZero() && j.knowsOwners()
}

// SwapAdvice says what to do if [JoinState.IsSwapped].
func (j JoinState) SwapAdvice() advice.Text {
	return advice.Textf("%s is in no cluster, so the arguments look swapped. The new node comes first: %s", j.Cluster.Entry, advice.AddNode(j.Cluster.Entry.String(), j.Given))
}

func (c Candidate) knowsOwners() bool {
	return slices.ContainsFunc(c.Node.View.Members, func(m cluster.Member) bool { return !m.Slots.IsZero() })
}
