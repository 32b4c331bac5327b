package health

import (
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check returns what is wrong with the slots and the nodes of a cluster.
func Check(s *cluster.Snapshot) []Finding {
	return slices.Concat(
		unreachableOwners(s),
		uncoveredSlots(s),
		doublyOwnedSlots(s),
		openSlots(s),
		disagreements(s),
		unreachableOthers(s),
		failureFlags(s),
		handshakes(s),
		unknownPeers(s),
	)
}
