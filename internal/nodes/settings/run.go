package settings

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/each"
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

// Run changes the nodes wave by wave. If one fails or ctx ends, it puts the old values
// back. No file is written until every node has the new ones, and any AOF that they ask for.
func (r Runner) Run(ctx context.Context, plan *Plan) (Result, error) {
	// A command that was abandoned could still arrive after the one that undoes it.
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
			failure = each.Do(wave, func(old Reading) error { return r.Saving.awaitAOF(ctx, r.Client.Conn(old.Node)) })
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

// apply changes one node. Servers round and limit values, so the first node's reading, which
// is nil for that node itself, is also right for the others.
func (r Runner) apply(ctx context.Context, old Reading, pairs, first []Pair) attempt {
	conn, spelled := r.Client.Conn(old.Node), slices.Clone(pairs)
	for i, pair := range pairs {
		own, _ := old.Find(pair.Name)
		spelled[i].Name = own.Name
	}
	if err := write(ctx, conn, spelled...); err != nil {
		return attempt{err: err}
	}
	now, err := conn.Config(ctx, Names(spelled)...)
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
		switch changed, err := r.restore(ctx, old, Names(plan.Pairs)); {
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
	conn := r.Client.Conn(old.Node)
	differing := func() (pairs []Pair, err error) {
		now := Read(ctx, r.Client, old.Node, names...)
		for _, name := range slices.Backward(names) {
			if pair, _ := old.Find(name); now.Values[pair.Name] != pair.Value {
				pairs = append(pairs, pair)
			}
		}
		return pairs, now.Err
	}
	putBack := func() error {
		pairs, err := differing()
		if err != nil || pairs == nil {
			return err
		}
		changed = true
		if err := write(ctx, conn, pairs...); err != nil {
			return err
		}
		if pairs, err = differing(); err == nil && pairs != nil {
			return fmt.Errorf("%s: %s does not read as it did before", old.Node, pairs[0].Name)
		}
		return err
	}
	err = poll.Schedule{Interval: 100 * time.Millisecond, Timeout: r.Client.Options().Timeout}.Retry(ctx, func(time.Duration) (bool, error) {
		err := putBack()
		return cluster.Transient(err), err
	})
	return changed, err
}
