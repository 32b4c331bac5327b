package health

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about replicas whose link is up, and whose data differs.
const (
	ReplicaDiverged Code = "replica-diverged"
	ReplicaErrors   Code = "replica-errors"
)

// Diverged reports replicas that differ from their masters. Rejected commands alone are
// only a warning, since a full sync repairs the data but does not reset their counter.
func Diverged(s *cluster.Snapshot, diverged map[cluster.NodeID]nodestate.Divergence) []Finding {
	var findings []Finding
	for _, replica := range s.Nodes {
		d, found := diverged[replica.ID]
		if !found {
			continue
		}
		master := s.Node(replica.MasterID)
		finding := Finding{
			Code: ReplicaDiverged, Severity: Error, Nodes: []*cluster.Node{replica}, Slots: d.Slots,
			Message: fmt.Sprintf("%s has diverged from its master %s, so a failover would lose data", replica, master),
			Details: []string{d.String()}, mend: nodestate.ResyncAdvice(replica, master, d),
		}
		if !d.IsCertain() {
			finding.Code, finding.Severity = ReplicaErrors, Warning
			finding.Message = fmt.Sprintf("%s may have diverged from its master %s, so a failover could lose data", replica, master)
			finding.mend = advice.Textf("%s; if it has had a full sync since, run CONFIG RESETSTAT there", finding.mend)
			if d.Rejected == 0 {
				finding.Code, finding.mend = ReplicaLag, advice.Textf("check again when it has caught up")
			}
		}
		findings = append(findings, finding)
	}
	return findings
}
