package move

import (
	"context"
	"errors"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// newMethods returns the ways to move slots, the preferred one first. The last has no
// obstacles, and also finishes the slots that are open.
func (j *Job) newMethods() []method.Method {
	m, o := j.mover, j.mover.options
	return []method.Method{
		atomicmigration.NewMethod(m.compat, o.Atomic, o.BytesPerSecond),
		migrate.NewMethod(m.client, migrate.Options{
			MaxStall: o.MaxStall, KeysPerCommand: o.KeysPerCommand, BytesPerSecond: o.BytesPerSecond, Timeout: o.Timeout,
			Rescue: j.rescue, Carried: j.ledger.Carried, Alert: m.notifier(advice.Alert), Warn: m.notifier(advice.Warning),
		}, o.AllowBigKeys),
	}
}

// choice is the method that some slots get, and why they do not get the ones before it.
type choice struct {
	slots     cluster.SlotSet
	method    int
	obstacles map[int]method.Obstacle // by method
}

// view returns what a method may see of a route.
func (j *Job) view(r route) method.Route {
	return method.Route{
		Source: r.source, Target: r.target, Slots: r.slots,
		Unfinished: slotsOf(j.plan.Unfinished), Counts: j.counts, Sources: len(list.GroupBy(j.plan.all(), moveSource)),
	}
}

// choose offers routes that share a source to each method in turn, from the given one on.
func (j *Job) choose(ctx context.Context, routes []method.Route, first int) (choices []choice, all method.Findings, err error) {
	choices = list.Map(routes, func(r method.Route) choice { return choice{r.Slots, first, map[int]method.Obstacle{}} })
	for i := first; len(routes) > 0; i++ {
		found, err := j.methods[i].Check(ctx, routes)
		if err != nil {
			return nil, all, err
		}
		all.BigKeys, all.BigSlots = append(all.BigKeys, found.BigKeys...), append(all.BigSlots, found.BigSlots...)
		all.Risks = append(all.Risks, found.Risks...)
		var left cluster.SlotSet
		for _, obstacle := range found.Obstacles {
			c := &choices[slices.IndexFunc(choices, func(c choice) bool { return c.slots.Equal(obstacle.Slots) })]
			c.method, c.obstacles[i], left = i+1, obstacle, left.Union(obstacle.Slots)
		}
		routes = slices.DeleteFunc(routes, func(r method.Route) bool { return r.Slots.Intersect(left).IsZero() })
	}
	return choices, all, nil
}

// assign records a choice, and says why a method that the servers have is not used.
func (j *Job) assign(c choice) {
	chosen := j.methods[c.method].Traits()
	for i, passed := range j.methods[:c.method] {
		if obstacle := c.obstacles[i]; obstacle.Kind != method.Unavailable {
			j.mover.notef(advice.Info, "Using %s, not %s: %s.", chosen.Name, passed.Traits().Name, obstacle.Reason)
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	for i := range c.method {
		j.assigned[i] = j.assigned[i].Minus(c.slots)
	}
	fresh := c.slots.Minus(slotsOf(j.plan.Unfinished))
	j.assigned[c.method], j.AtomicSlots = j.assigned[c.method].Union(fresh), j.AtomicSlots.Minus(c.slots)
	if chosen.Atomic {
		j.AtomicSlots = j.AtomicSlots.Union(fresh)
	}
}

// handOver gives the slots that a method has given up to a later one. It always returns an
// error, which ends the attempt.
func (r *run) handOver(ctx context.Context, rt route, from int, obstacle method.Obstacle) error {
	reason := errors.New(obstacle.Reason)
	left := r.view(rt.with(obstacle.Slots.Minus(r.ledger.read().closed)))
	choices, found, err := r.choose(ctx, []method.Route{left}, from+1)
	if err == nil && len(found.BigKeys) > 0 && !r.mover.options.AllowBigKeys {
		err = &BigKeyError{found.BigKeys}
	}
	if err != nil {
		return errors.Join(reason, err)
	}
	level := advice.Info
	if obstacle.Kind == method.Failed {
		level = advice.Warning
	}
	r.mover.notef(level, "%v; going on with %s", reason, r.methods[choices[0].method].Traits().Name)
	r.assign(choices[0])
	r.ledger.advanced.Add(1)
	return method.Retry(reason)
}
