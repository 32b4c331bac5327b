package health

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check returns what is wrong with the slots and the nodes of a cluster.
func Check(s *cluster.Snapshot) []Finding { return CheckAll(discover.Cluster{Snapshot: s}) }

// CheckAll is [Check] for all that was found at the given addresses.
func CheckAll(found discover.Cluster) []Finding {
	c := checker{found}
	findings := slices.Concat(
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
	for i, f := range findings {
		findings[i].Mend = f.mend.String()
	}
	return findings
}

type checker struct{ discover.Cluster }

// fix returns an "rcm fix" command line. Besides the given addresses, it names the
// servers that hold keys at a lost member's address.
func (c checker) fix(flags ...string) advice.Text {
	var holders []cluster.Address
	for _, outsider := range c.Outsiders {
		if !outsider.Given && outsider.Info.Keys() > 0 && discover.IsAlone(outsider.Node) {
			holders = append(holders, outsider.Address)
		}
	}
	return c.Fix(holders, flags...).Text()
}
