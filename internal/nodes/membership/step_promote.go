package membership

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// defaultFailoverTimeout is when a server silently gives up a manual failover.
const defaultFailoverTimeout = 5 * time.Second

// ErrNotPromoted means that the replica did not win an election.
var ErrNotPromoted = errors.New("was not promoted in time")

// Promote sends CLUSTER FAILOVER, and returns the ID of the new master once the replica knows it.
// That is another node if the servers have held an election of their own meanwhile.
func (o Operator) Promote(ctx context.Context, p gate.Promotion) (winner cluster.NodeID, err error) {
	replica, master, mode, conn := p.Replica, p.Master, p.Mode, o.Client.Conn(p.Replica)
	if err := o.Admit(ctx, p.Verdict); err != nil {
		return "", err
	}
	// Evacuating a single replica takes no lock, so that may have happened since the plan was made.
	if mode == gate.Graceful && !p.Named {
		if info, _ := conn.Info(ctx, "replication"); info["slave_priority"] == gate.EvacuationMark(replica) { // a failure shows below
			return "", fmt.Errorf("%s has just been evacuated, so it was not promoted", replica)
		}
	}
	command := cluster.Command{"CLUSTER", "FAILOVER"}
	if mode != gate.Graceful {
		command = append(command, string(mode))
	}
	limit := o.duration(ctx, replica, "cluster-manual-failover-timeout", defaultFailoverTimeout) + time.Second
	if mode == gate.Takeover && compat.LoadsMastersEpoch.On(replica) && !master.Slots.IsZero() {
		if err := o.raiseCurrentEpoch(ctx, replica, master, limit); err != nil {
			return "", err
		}
	}
	asked, loss := false, ""
	err = retry(ctx, limit, func() (bool, error) {
		view, err := conn.View(ctx)
		if err != nil {
			return cluster.Transient(err), err
		}
		switch own := view.Own(); {
		case own.IsMaster() && (own.Epoch > master.Epoch || mode == gate.Takeover):
			winner = own.ID
		case own.IsMaster():
			loss = " For a moment it acted on the votes of an earlier election, and writes that it took then are lost."
		case own.MasterID != "" && own.MasterID != master.ID && own.MasterID != replica.MasterID:
			winner = own.MasterID
		case !asked:
			if err := conn.Do(ctx, command...).Err; err != nil {
				return isBusy(err), err
			}
			asked = true
		}
		if winner == "" {
			return true, ErrNotPromoted
		}
		return false, nil
	})
	if errors.Is(err, ErrNotPromoted) {
		return "", fmt.Errorf("%s %w, and %s is still the master.%s Servers refuse to repeat an election within a few cluster-node-timeouts: "+
			"try again in a minute, or see the replica's log", replica, ErrNotPromoted, master, loss)
	}
	return winner, err
}

var currentEpoch = regexp.MustCompile(`cluster_current_epoch:(\d+)`)

// raiseCurrentEpoch prepares a takeover by a replica that may have the same config epoch as its master.
// If that epoch is the highest, the takeover would keep it, and the old master could win the tie.
// Starting an election raises the current epoch, even if nobody votes.
func (o Operator) raiseCurrentEpoch(ctx context.Context, replica, master *cluster.Node, limit time.Duration) error {
	conn, tied, asked := o.Client.Conn(replica), strconv.FormatUint(master.Epoch, 10), false
	return retry(ctx, limit, func() (bool, error) {
		info := conn.Do(ctx, "CLUSTER", "INFO")
		if epoch := currentEpoch.FindStringSubmatch(info.Text()); epoch == nil || epoch[1] != tied {
			return cluster.Transient(info.Err), info.Err
		}
		if !asked {
			if err := conn.Do(ctx, "CLUSTER", "FAILOVER", string(gate.Force)).Err; err != nil {
				return isBusy(err), err
			}
			asked = true
		}
		return true, fmt.Errorf("%s was not promoted, since it would not get a higher config epoch than %s; see its log", replica, master)
	})
}
