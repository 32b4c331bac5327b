package health

import (
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check returns what is wrong with the slots and the nodes of a cluster.
func Check(s *cluster.Snapshot) []Finding { return CheckAll(discover.Cluster{Snapshot: s}) }

// CheckAll is [Check] for all that was found at the given addresses.
func CheckAll(found discover.Cluster) []Finding {
	c := checker{found}
	return slices.Concat(
		c.staleAddresses(),
		c.unreachableOwners(),
		c.uncoveredSlots(),
		c.doublyOwnedSlots(),
		c.openSlots(),
		c.disagreements(),
		c.outsiders(),
		c.misdirectedReplicas(),
		c.unreachableOthers(),
		c.failureFlags(),
		c.handshakes(),
		c.unknownPeers(),
	)
}

type checker struct{ discover.Cluster }

// fix returns an "rcm fix" command line. Besides the given addresses, it names the
// servers that hold keys at a lost member's address.
func (c checker) fix(flags ...string) string {
	var holders []cluster.Address
	for _, outsider := range c.Outsiders {
		if !outsider.Given && outsider.Info.Keys() > 0 && discover.IsAlone(outsider.Node) {
			holders = append(holders, outsider.Address)
		}
	}
	return strings.Join(append([]string{"rcm fix", c.Addr(holders...)}, flags...), " ")
}
