package membership

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Unmarked is the risk of an evacuation that leaves no mark.
const Unmarked risk.Code = "unmarked"

// mark gives nodes their [gate.EvacuationMark], and returns the risks of those that refuse it.
func (o Operator) mark(ctx context.Context, nodes []*cluster.Node) (risks []risk.Risk, err error) {
	for _, node := range answering(nodes, nil) {
		switch err := o.Client.Conn(node).Do(ctx, "CONFIG", "SET", gate.MarkSetting, gate.EvacuationMark(node)).Err; {
		case cluster.Refused(err):
			risks = append(risks, risk.Risk{
				Code: Unmarked, Flag: risk.Downtime, Subject: string(node.ID), Remedy: "allow CONFIG SET",
				Message: fmt.Sprintf("%s is no master now, but could not be marked as evacuated (%v), so another evacuate or restart could promote it", node, err),
			})
		case err != nil:
			return nil, err
		}
	}
	return risks, nil
}

// marked returns the nodes that have their mark. INFO shows it only on a replica.
func marked(nodes []*cluster.Node, facts gate.Facts) []*cluster.Node {
	return answering(nodes, func(n *cluster.Node) bool {
		return gate.IsEvacuated(n) || facts[n.ID].Settings[gate.MarkSetting] == gate.EvacuationMark(n)
	})
}

// unmark puts back the servers' default.
func (o Operator) unmark(ctx context.Context, nodes ...*cluster.Node) error {
	for _, node := range nodes {
		o.report(Step{Action: Unmark, Node: node})
		if err := o.Client.Conn(node).Do(ctx, "CONFIG", "SET", gate.MarkSetting, "100").Err; err != nil {
			return err
		}
	}
	return nil
}
