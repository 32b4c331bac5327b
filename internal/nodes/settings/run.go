package settings

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Result is what became of a plan.
type Result struct {
	// Values are the pairs as the first node reads them back. They are nil unless all nodes took them.
	Values  []Pair
	Changes []Change // in the order of [Plan.Old]
}

// Runner carries out plans.
type Runner struct {
	Client *cluster.Client
	// LogIn tries a new connection to a node, which a setting such as maxclients can prevent.
	LogIn  func(context.Context, *cluster.Node) error
	Saving Saving
}

// Run changes the nodes wave by wave. If one fails or ctx ends, it puts the old values back. No
// config file is written until every node has the new values and, with appendonly, its AOF.
func (r Runner) Run(ctx context.Context, plan *Plan) (Result, error) {
	// Commands are never cancelled: an abandoned one could reach its node after the one that undoes it.
	steady := context.WithoutCancel(ctx)
	tried := map[*cluster.Node]error{}
	var values []Pair
	for _, wave := range plan.Waves {
		failure := context.Cause(ctx)
		if failure == nil {
			for i, attempt := range cluster.AskAll(wave, func(old Reading) attempt { return r.apply(steady, old, plan.Pairs, values) }) {
				tried[wave[i].Node], failure = attempt.err, cmp.Or(failure, attempt.err)
				if values == nil {
					values = attempt.values
				}
			}
		}
		if failure == nil && plan.EnablesAOF() {
			failure = list.DoAtOnce(wave, func(old Reading) error { return r.Saving.awaitAOF(ctx, r.Client.Conn(old.Node)) })
		}
		if failure != nil {
			return r.rollBack(steady, plan, tried, failure)
		}
	}
	return Result{values, cluster.AskAll(plan.Old, func(old Reading) Change { return r.Saving.Save(ctx, r.Client, old.Node) })}, nil
}

type attempt struct {
	values []Pair
	err    error
}

// apply changes one node, and verifies it. Servers round and limit values, so a node may read back
// either what was set or what the first node read back. first is nil for the first node itself.
func (r Runner) apply(ctx context.Context, old Reading, pairs, first []Pair) attempt {
	conn := r.Client.Conn(old.Node)
	spelled := list.Map(pairs, func(pair Pair) Pair {
		own, _ := old.Find(pair.Name)
		return Pair{own.Name, pair.Value}
	})
	if err := write(ctx, conn, spelled...); err != nil {
		return attempt{err: err}
	}
	now, err := conn.Config(ctx, namesOf(spelled)...)
	if err != nil {
		return attempt{err: err}
	}
	values := slices.Clone(pairs)
	for i, pair := range pairs {
		got := now[spelled[i].Name]
		if first != nil && !compat.ReadsAs(pair.Name, got, pair.Value) && !compat.ReadsAs(pair.Name, got, first[i].Value) {
			return attempt{err: misread(conn, pair.Name, got)}
		}
		values[i].Value = got
	}
	if err := r.LogIn(ctx, old.Node); err != nil {
		return attempt{err: fmt.Errorf("a new connection failed after the change: %w", err)}
	}
	return attempt{values: values}
}

func (r Runner) rollBack(ctx context.Context, plan *Plan, tried map[*cluster.Node]error, cause error) (Result, error) {
	changes := cluster.AskAll(plan.Old, func(old Reading) Change {
		failure, wasTried := tried[old.Node]
		if !wasTried {
			return Change{old.Node, NotSet, nil}
		}
		switch changed, err := r.restore(ctx, old, namesOf(plan.Pairs)); {
		case err != nil:
			return Change{old.Node, NotRestored, err}
		case changed:
			return Change{old.Node, Restored, failure}
		}
		return Change{old.Node, NotSet, failure}
	})
	if stuck := With(changes, NotRestored); stuck != nil {
		return Result{Changes: changes}, errors.Join(cause, fmt.Errorf("the new values may still be in force on %s; see 'rcm config get', then set the old or the new ones again", phrase.List(stuck)))
	}
	return Result{Changes: changes}, fmt.Errorf("%w; every node has its old values", cause)
}

// restore puts back the values that differ from the old ones, and reports whether any did.
func (r Runner) restore(ctx context.Context, old Reading, names []string) (changed bool, err error) {
	err = poll.Schedule{Interval: 100 * time.Millisecond, Timeout: r.Client.Options().Timeout}.Retry(ctx, func(time.Duration) (bool, error) {
		pairs, err := r.changedSince(ctx, old, names)
		if err != nil || pairs == nil {
			return cluster.Transient(err), err
		}
		changed = true
		if err := write(ctx, r.Client.Conn(old.Node), pairs...); err != nil {
			return cluster.Transient(err), err
		}
		if pairs, err = r.changedSince(ctx, old, names); err == nil && pairs != nil {
			return false, fmt.Errorf("%s: %s does not read as it did before", old.Node, pairs[0].Name)
		}
		return cluster.Transient(err), err
	})
	return changed, err
}

// changedSince returns the old values of the settings that now read otherwise, in reverse order.
func (r Runner) changedSince(ctx context.Context, old Reading, names []string) (pairs []Pair, err error) {
	now := Read(ctx, r.Client, old.Node, names...)
	for _, name := range slices.Backward(names) {
		if pair, _ := old.Find(name); now.Values[pair.Name] != pair.Value {
			pairs = append(pairs, pair)
		}
	}
	return pairs, now.Err
}

// Set gives a node one value, and reads it back.
func Set(ctx context.Context, conn cluster.Conn, pair Pair) error {
	if err := write(ctx, conn, pair); err != nil {
		return err
	}
	values, err := conn.Config(ctx, pair.Name)
	switch got := values[pair.Name]; {
	case cluster.Unavailable(err): // a user may have CONFIG SET without CONFIG GET
		return nil
	case err == nil && !compat.ReadsAs(pair.Name, got, pair.Value):
		return misread(conn, pair.Name, got)
	}
	return err
}

// SetEach sets and saves a value on each node that takes it, whatever the others do.
func SetEach(ctx context.Context, client *cluster.Client, nodes []*cluster.Node, pair Pair, saving Saving) []Change {
	return cluster.AskAll(nodes, func(node *cluster.Node) Change {
		if err := Set(ctx, client.Conn(node), pair); err != nil {
			return Change{node, NotSet, err}
		}
		return saving.Save(ctx, client, node)
	})
}

// write sets the pairs with one atomic CONFIG SET, or one by one on a server before Redis 7.
func write(ctx context.Context, conn cluster.Conn, pairs ...Pair) error {
	command := cluster.Command{"CONFIG", "SET"}
	var secrets []string
	for _, pair := range pairs {
		command = append(command, pair.Name, pair.Value)
		if compat.SecretSetting(pair.Name) {
			secrets = append(secrets, pair.Value)
		}
	}
	err := conn.Do(ctx, command...).Err
	if len(pairs) == 1 || !compat.Is(err, compat.WrongArity) {
		return Conceal(err, secrets...)
	}
	return list.Try(pairs, func(pair Pair) error { return write(ctx, conn, pair) })
}

func misread(conn cluster.Conn, name, got string) error {
	return fmt.Errorf("%s: %s reads %s after it was set", conn.Address(), name, Quote(name, got))
}

// Conceal masks secrets in a command's error, since a server may quote what it refuses.
func Conceal(err error, secrets ...string) error {
	failure, ok := errors.AsType[*cluster.CommandError](err)
	if !ok || !cluster.Refused(err) {
		return err
	}
	text := failure.Err.Error()
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "***")
		}
	}
	return &cluster.CommandError{Node: failure.Node, Command: failure.Command, Err: cluster.Refusal(text)}
}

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
	Skip       bool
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

// awaitAOF waits for a node's first AOF, without which a config file with "appendonly yes" starts it empty.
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
