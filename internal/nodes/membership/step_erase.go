package membership

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// reset empties a node, on disk too, and has it forget its cluster.
func (o Operator) reset(ctx context.Context, e gate.Erasure, newID bool) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	mode := "SOFT"
	if newID {
		mode = "HARD"
	}
	// A replica deletes its data, which can take long.
	conn := o.Client.Conn(e.Node).WithTimeout(o.settleTimeout())
	if err := retry(ctx, o.syncTimeout(), func() (bool, error) {
		err := conn.Do(ctx, "CLUSTER", "RESET", mode).Err
		return nodestate.OfError(err).Transient(), err
	}); err != nil {
		return err
	}
	o.clearRejections(ctx, e.Node)
	if gate.IsEvacuated(e.Node) {
		_ = o.unmark(ctx, e.Node) // a promotion that it stops later says how to clear it
	}
	if e.Final { // they would get no more messages, and no error
		conn.Do(ctx, "CLIENT", "KILL", "TYPE", "pubsub")
	}
	return o.clearFiles(ctx, e)
}

// Flush deletes the keys of a master.
func (o Operator) Flush(ctx context.Context, e gate.Erasure) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	writable, err := pipeline.NewOverride(ctx, o.Client.Conn(e.Node), map[string]string{"min-replicas-to-write": "0"})
	if err != nil {
		return err
	}
	return writable.Pipeline(ctx, cluster.Command{"FLUSHALL", "ASYNC"}).Err()
}

func (o Operator) shutDown(ctx context.Context, e gate.Erasure) error {
	if err := o.Admit(ctx, e.Verdict); err != nil {
		return err
	}
	conn := o.Client.Conn(e.Node).WithTimeout(o.settleTimeout())
	// A server that obeys hangs up without a reply.
	if err := conn.Do(ctx, "SHUTDOWN").Err; !cluster.Transient(err) {
		return err
	}
	return retry(ctx, o.settleTimeout(), func() (bool, error) {
		if err := conn.Do(ctx, "PING").Err; err == nil || cluster.Refused(err) {
			return true, fmt.Errorf("%s still answers after SHUTDOWN", conn.Address())
		}
		return false, nil
	})
}
