package membership

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// standing is a node's keys, users and persistence, which are compared before and after its restart.
type standing struct {
	info  cluster.Info
	facts gate.NodeFacts
}

func (o Operator) readStanding(ctx context.Context, node *cluster.Node) (standing, error) {
	facts, err := o.readNodeFacts(ctx, node)
	if err != nil {
		return standing{}, err
	}
	info, err := o.Client.Conn(node).Info(ctx, "keyspace", "persistence", "stats")
	return standing{info, facts}, err
}

// watchLoad returns a function that gives the node's INFO from just after it has loaded its data.
// A master takes no writes for its first two seconds, so no client has changed those counts.
func (o Operator) watchLoad(ctx context.Context, node *cluster.Node) (loaded func() cluster.Info) {
	ctx, stop := context.WithCancel(ctx)
	var first cluster.Info
	var watching sync.WaitGroup
	watching.Go(func() {
		_ = poll.Schedule{Interval: pollInterval}.While(ctx, func() bool { // fails only once loaded has cancelled it
			info, err := o.Client.Conn(node).Info(ctx, "server", "keyspace", "persistence", "stats")
			if err == nil && info["run_id"] != node.Info["run_id"] && info["loading"] == "0" {
				first = info
			}
			return first == nil
		})
	})
	return func() cluster.Info {
		stop()
		watching.Wait()
		return first
	}
}

// lostKeys reports whether a master has loaded fewer keys than expiry explains.
func lostKeys(before, after cluster.Info) bool {
	if after["rdb_last_load_keys_expired"] == "" { // Redis 6 does not count the expired keys that it skips
		return after.Keys() < before.Keys()-slotstats.VolatileKeys(before)
	}
	// A hash is also deleted when its last field expires.
	expiringHashes := list.Sum(before.Databases(), func(database int) int64 {
		name := fmt.Sprint("db", database)
		return before.IntPart(name, "subexpiry") + before.IntPart(name, "keys_with_volatile_items")
	})
	return after.Keys()+after.Int("expired_keys")+after.Int("rdb_last_load_keys_expired")+expiringHashes < before.Keys()
}

// regressions lists the users and the persistence that a node has lost. Other differences are
// expected in an upgrade.
func regressions(before, after standing) (lost []string) {
	users := list.Filter(before.facts.UserNames, func(name string) bool { return !slices.Contains(after.facts.UserNames, name) })
	if users != nil && after.facts.UserNames != nil {
		lost = append(lost, fmt.Sprintf("without %s (%s)", phrase.Count(len(users), "ACL user"), phrase.List(users)))
	}
	for _, name := range before.facts.UserNames {
		if user, known := after.facts.Users[name]; known {
			if lack := user.Lacks(before.facts.Users[name], false); lack != "" {
				lost = append(lost, fmt.Sprintf("with a user %s that %s", name, lack))
			}
		}
	}
	if was, known := before.facts.Users["default"]; known && !was.IsOpen() && after.facts.Users["default"].IsOpen() {
		lost = append(lost, "open to anyone")
	}
	was, is := before.facts.Settings, after.facts.Settings
	fsyncs := []string{"no", "everysec", "always"}
	switch {
	case before.info["aof_enabled"] != "1":
	case after.info["aof_enabled"] == "0":
		lost = append(lost, "without appendonly")
	case is["appendfsync"] != "" && slices.Index(fsyncs, is["appendfsync"]) < slices.Index(fsyncs, was["appendfsync"]):
		lost = append(lost, fmt.Sprintf("with appendfsync %s in place of %s", is["appendfsync"], was["appendfsync"]))
	}
	// With an AOF, a restart does not need the RDB file.
	if save, known := is["save"]; known && save == "" && was["save"] != "" && after.info["aof_enabled"] != "1" {
		lost = append(lost, "without save points")
	}
	return lost
}

// checkComeback fails if a node has come back with less than it had. loaded is the INFO from
// [Operator.watchLoad] for a node that was restarted as a master, and otherwise nil.
func (r *rollingRestart) checkComeback(ctx context.Context, node *cluster.Node, before standing, loaded cluster.Info) error {
	after, err := r.readStanding(ctx, node)
	if err != nil {
		return err
	}
	if loaded != nil && lostKeys(before.info, loaded) {
		return fmt.Errorf("%s has come back with %s, down from %s; see its log, and copy its data files before it overwrites them: the RDB file was saved just before the restart. To continue is to accept that loss",
			node, phrase.Count(loaded.Keys(), "key"), phrase.Count(before.info.Keys(), "key"))
	}
	if loaded != nil && before.info["aof_enabled"] == "0" && loaded["aof_enabled"] == "1" && loaded.Keys() > 0 {
		return fmt.Errorf("%s had no AOF and has started with one, so it may have loaded old data in place of the RDB file that was saved just before the restart; "+
			"see its log, and copy that file before it is overwritten. For the other nodes, first turn appendonly on with 'rcm config set'", node)
	}
	if lost := regressions(before, after); lost != nil {
		return fmt.Errorf("%s has come back %s, and the other nodes may do the same; put that back there, and in the configuration of every node. "+
			"If the change is meant, first make it on the running nodes", node, phrase.List(lost))
	}
	if !node.IsReplica() {
		return nil
	}
	s, now, err := r.find(ctx, node.ID)
	if err != nil {
		return err
	}
	if d := replicas.Diverged(ctx, r.Client, s, []*cluster.Node{now}, r.settleTimeout())[node.ID]; d.Missing > 0 {
		return &replicas.DivergedError{Replica: node, Master: s.Node(now.MasterID), Divergence: d}
	}
	return nil
}
