package broadcast

import (
	"context"
	"fmt"
	"strconv"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Outcome says whether a node applied a setting, and whether it saved it.
type Outcome string

// The outcomes.
const (
	Saved        Outcome = "saved"          // in force, and in its config file
	NoConfigFile Outcome = "no-config-file" // in force; there is no file to keep it in
	NotSaved     Outcome = "not-saved"      // in force; its file could not be rewritten
	NotSet       Outcome = "not-set"
)

// Change is the outcome on one node.
type Change struct {
	Node    *cluster.Node
	Outcome Outcome
	Err     error // for NotSaved and NotSet
}

// SetNodeTimeout sets cluster-node-timeout on every given node, reads it back
// and has it saved.
func SetNodeTimeout(ctx context.Context, client *cluster.Client, nodes []*cluster.Node, milliseconds int64) []Change {
	return cluster.AskAll(nodes, func(node *cluster.Node) Change {
		outcome, err := set(ctx, client.Conn(node), "cluster-node-timeout", strconv.FormatInt(milliseconds, 10))
		return Change{node, outcome, err}
	})
}

func set(ctx context.Context, conn cluster.Conn, name, value string) (Outcome, error) {
	replies := conn.Pipeline(ctx, cluster.Command{"CONFIG", "SET", name, value}, cluster.Command{"CONFIG", "GET", name})
	if err := replies[0].Err; err != nil {
		return NotSet, err
	}
	// If the user may run CONFIG SET but not CONFIG GET, trust the OK.
	if got := replies[1].Fields()[name].Text(); replies[1].Err == nil && got != value {
		return NotSet, fmt.Errorf("%s: %s reads %s after it was set", conn.Address(), name, got)
	}
	switch err := conn.Do(ctx, "CONFIG", "REWRITE").Err; {
	case err == nil:
		return Saved, nil
	case compat.Is(err, compat.NoConfigFile):
		return NoConfigFile, nil
	default:
		return NotSaved, err
	}
}
