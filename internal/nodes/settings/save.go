package settings

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Outcome says whether a node applied a change, and whether it saved it.
type Outcome string

// The outcomes.
const (
	Saved        Outcome = "saved"          // in force, and in its file
	NoConfigFile Outcome = "no-config-file" // in force; there is no file to keep it in
	NotSaved     Outcome = "not-saved"      // in force; its file could not be rewritten
	SaveSkipped  Outcome = "save-skipped"   // in force; the user chose not to save it
	NotSet       Outcome = "not-set"
	Restored     Outcome = "restored"     // it has its old values again
	NotRestored  Outcome = "not-restored" // it may still have new values
)

// Change is the outcome on one node.
type Change struct {
	Node    *cluster.Node
	Outcome Outcome
	Err     error
}

// With returns the nodes that have one of the outcomes.
func With(changes []Change, outcomes ...Outcome) []*cluster.Node {
	matching := list.Filter(changes, func(c Change) bool { return slices.Contains(outcomes, c.Outcome) })
	return list.Map(matching, func(c Change) *cluster.Node { return c.Node })
}

// Saving says how a change reaches the nodes' files.
type Saving struct {
	// Skip leaves every file as it is.
	Skip bool
	// AOFTimeout bounds the wait for a node's first AOF.
	AOFTimeout time.Duration
}

// Fileless reports whether a node has said that it runs without a config file.
func Fileless(node *cluster.Node) bool {
	path, said := node.Info["config_file"]
	return said && path == ""
}

// WithConfigFile returns the nodes that are not known to run without a config file.
func WithConfigFile(nodes []*cluster.Node) []*cluster.Node {
	return slices.DeleteFunc(slices.Clone(nodes), Fileless)
}

// WithPasswordOrModule returns the nodes of a [Survey] on which CONFIG REWRITE could expose a
// password, or write a second loadmodule line.
func WithPasswordOrModule(readings []Reading) (nodes []*cluster.Node) {
	for _, reading := range readings {
		added := slices.DeleteFunc(slices.Collect(maps.Keys(reading.Node.Info.Modules())), compat.BuiltInModule)
		if reading.HasPassword || len(added) > 0 {
			nodes = append(nodes, reading.Node)
		}
	}
	return WithConfigFile(nodes)
}

// Save has a node rewrite its config file. Nothing else sends CONFIG REWRITE.
func (s Saving) Save(ctx context.Context, client *cluster.Client, node *cluster.Node) Change {
	if s.Skip {
		return Change{node, SaveSkipped, nil}
	}
	conn := client.Conn(node)
	// Someone else may have just turned appendonly on. The rewrite saves that too, so the AOF must be complete.
	if node.Info["aof_base_size"] == "0" && !Fileless(node) {
		if err := s.awaitAOF(ctx, conn); err != nil {
			return Change{node, NotSaved, err}
		}
	}
	// The change is in force by now, so an interrupt must not leave it in only some files.
	switch err := conn.Do(context.WithoutCancel(ctx), "CONFIG", "REWRITE").Err; {
	case err == nil:
		return Change{node, Saved, nil}
	case compat.Is(err, compat.NoConfigFile):
		return Change{node, NoConfigFile, nil}
	default:
		return Change{node, NotSaved, err}
	}
}

// awaitAOF returns when a node has written its AOF. Until its first AOF is complete, a node whose
// config file says "appendonly yes" would start empty.
func (s Saving) awaitAOF(ctx context.Context, conn cluster.Conn) error {
	return poll.Schedule{Interval: 20 * time.Millisecond, MaxInterval: time.Second, Timeout: s.AOFTimeout}.Retry(ctx, func(time.Duration) (bool, error) {
		info, err := conn.Info(context.WithoutCancel(ctx), "persistence")
		is := func(field string) bool { return info[field] == "1" }
		failed := is("aof_enabled") && info["aof_last_bgrewrite_status"] == "err"
		switch {
		case err != nil:
			return false, err
		// After a failure the server schedules another attempt, and keeps the status until one succeeds.
		// A replica starts its AOF again after it has loaded a full sync.
		case is("aof_rewrite_in_progress"), is("aof_rewrite_scheduled") && (!failed || is("rdb_bgsave_in_progress")), is("loading"), is("async_loading"):
			return true, fmt.Errorf("%s has not finished writing its AOF", conn.Address())
		case failed:
			return false, fmt.Errorf("%s could not write its AOF, and its log says why", conn.Address())
		}
		return false, nil
	})
}
