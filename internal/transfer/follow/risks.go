package follow

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/transfer/follow/fence"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks that the source takes writes after a cutover.
const (
	SourceStaysOpen  risk.Code = "source-stays-open"
	ReplicaStaysOpen risk.Code = "replica-stays-open"
)

func staysOpen(denied error) risk.Risk {
	return risk.Risk{
		Code: SourceStaysOpen, Flag: risk.WritersStopped, Remedy: "stop the writers, and confirm that at a terminal",
		Message: fmt.Sprintf("rcm cannot pause and close the source (%v), and an idle application looks like one that has stopped, so later writes would be lost", denied),
	}
}

// prepareFence returns the fence for a cutover, and the risks of what it cannot close.
func (p *Plan) prepareFence(ctx context.Context, from *layout.Layout) (f *fence.Fence, risks []risk.Risk, err error) {
	if f, err = fence.Prepare(ctx, from.Servers, p.timeout()); err != nil || !p.Cutover {
		return f, nil, err
	}
	if err := requireMasters(from); err != nil {
		return nil, nil, err
	}
	if f.Denied == nil {
		err = f.AddReplicas(ctx, from)
	} else if !p.Attended { // or else the operator is asked to stop the writers
		risks = append(risks, staysOpen(f.Denied))
	}
	for _, replica := range slices.SortedFunc(maps.Keys(f.Open), cluster.Address.Compare) {
		risks = append(risks, risk.Risk{
			Code: ReplicaStaysOpen, Flag: risk.DataLoss, Subject: replica.String(), Remedy: "let rcm reach it with the source's login, or take it out of the source for good",
			Message: fmt.Sprintf("a replica of the source cannot be closed (%v), so after a failover it would take writes that the cluster never gets", f.Open[replica]),
		})
	}
	return f, risks, err
}
