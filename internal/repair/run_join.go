package repair

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// join adds an outsider as add-node would, once it is blank.
func (r *Repairer) join(ctx context.Context, step Step) error {
	if err := r.wipe(ctx, step); err != nil {
		return err
	}
	operator := r.operator()
	candidates, err := operator.InspectServers(ctx, []cluster.Address{step.Node.Address}, 0)
	if err != nil {
		return err
	}
	if candidates[0].Err != nil {
		return candidates[0].Err
	}
	s, err := r.Client.Observe(ctx)
	if err != nil {
		return err
	}
	join, err := operator.InspectJoin(ctx, s, candidates[0])
	if err != nil {
		return err
	}
	plan, err := membership.PlanAdd(join, membership.AddOptions{Replica: true, Master: s.Node(step.Peer.ID)})
	if err != nil {
		return err
	}
	r.Note(fmt.Sprintf("Waiting for %s to sync from %s.", step.Node, step.Peer))
	return operator.Add(ctx, plan)
}

// wipe drops an outsider's slots and keys. The plan has made sure that the keys
// have other copies, or may be given up.
func (r *Repairer) wipe(ctx context.Context, step Step) error {
	now, err := r.Client.Inspect(ctx, step.Node.Address)
	switch {
	case err != nil:
		return err
	case now.ID != step.Node.ID || !discover.IsAlone(now) || now.Info.Keys() > step.Keys:
		return fmt.Errorf("%s has changed since the plan was made, and was left as it is", step.Node)
	case now.Info.Keys() > 0 && now.Info.Int("connected_slaves") > 0:
		return fmt.Errorf("a replica copies from %s, and would be emptied with it; see ROLE there", step.Node)
	case now.Info.Keys() > 0:
		if err := r.operator(step.gated.averted...).Flush(ctx, step.gated.erasure); err != nil {
			return err
		}
	case now.Slots.IsZero():
		return nil
	}
	return r.Client.Conn(step.Node).Do(ctx, "CLUSTER", "FLUSHSLOTS").Err
}
