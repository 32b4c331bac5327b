package move

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// newMethods returns the ways to move slots, the preferred one first. The last has no
// obstacles, and also finishes the slots that are open.
func (j *Job) newMethods() []method.Method {
	m, o := j.mover, j.mover.options
	limiter := poll.NewLimiter(o.BytesPerSecond)
	last := migrate.NewMethod(m.client, migrate.Options{
		MaxStall: o.MaxStall, KeysPerCommand: o.KeysPerCommand, Limiter: limiter, Timeout: o.Timeout, AllowBigKeys: o.AllowBigKeys,
		Rescue: j.rescue, Carried: j.ledger.Carried, Alert: m.notifier(advice.Alert), Warn: m.notifier(advice.Warning),
	})
	if o.Migrate {
		return []method.Method{last}
	}
	return []method.Method{
		atomicmigration.NewMethod(m.compat, o.Atomic, limiter),
		copyswitch.NewMethod(m.client, cmp.Or(o.MaxStall, migrate.DefaultMaxStall), limiter),
		last,
	}
}

// Choice is the method that some slots get.
type Choice struct {
	Slots  cluster.SlotSet
	Method method.Code
	// Reason says why they do not get the methods before it. It is empty if the options say so.
	Reason string
}

// SlotsBy returns the slots that are meant to move by a method.
func (j *Job) SlotsBy(code method.Code) cluster.SlotSet {
	j.mu.Lock()
	defer j.mu.Unlock()
	return list.Union(list.Filter(j.Choices, func(c Choice) bool { return c.Method == code }), func(c Choice) cluster.SlotSet { return c.Slots })
}

// assigned returns the slots of each method. A slot goes to the first that has it.
func (j *Job) assigned() []cluster.SlotSet {
	return list.Map(j.methods, func(m method.Method) cluster.SlotSet { return j.SlotsBy(m.Code()) })
}

// view returns what a method may see of a route.
func (j *Job) view(r route) method.Route {
	return method.Route{
		Source: r.source, Target: r.target, Slots: r.slots, HasStrays: j.mover.options.Replace || j.meetsStrays.Load(),
		Unfinished: j.open, Counts: j.counts, Sources: len(list.GroupBy(j.plan.all(), moveSource)),
	}
}

// choose offers routes that share a source to each method in turn, from the given one on.
func (j *Job) choose(ctx context.Context, routes []method.Route, first int) (choices []Choice, all method.Findings, err error) {
	offered := []method.Obstacle{{Slots: list.Union(routes, func(r method.Route) cluster.SlotSet { return r.Slots })}}
	for _, m := range j.methods[first:] {
		found, err := m.Check(ctx, routes)
		if err != nil {
			return nil, all, err
		}
		all.BigKeys, all.BigSlots = append(all.BigKeys, found.BigKeys...), append(all.BigSlots, found.BigSlots...)
		all.Risks = append(all.Risks, found.Risks...)
		left := list.Union(found.Obstacles, func(o method.Obstacle) cluster.SlotSet { return o.Slots })
		var passed []method.Obstacle
		for _, earlier := range offered {
			choices = append(choices, Choice{earlier.Slots.Minus(left), m.Code(), earlier.Reason})
			for _, o := range list.Filter(found.Obstacles, func(o method.Obstacle) bool { return !o.Slots.Intersect(earlier.Slots).IsZero() }) {
				passed = append(passed, method.Obstacle{Slots: o.Slots.Intersect(earlier.Slots), Reason: strings.TrimPrefix(earlier.Reason+"; "+o.Reason, "; ")})
			}
		}
		for i := range routes {
			routes[i].Slots = routes[i].Slots.Intersect(left)
		}
		if offered, routes = passed, list.Filter(routes, func(r method.Route) bool { return !r.Slots.IsZero() }); routes == nil {
			break
		}
	}
	return choices, all, nil
}

// assign records choices in place of earlier ones for their slots.
func (j *Job) assign(choices ...Choice) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, c := range choices {
		for i := range j.Choices {
			j.Choices[i].Slots = j.Choices[i].Slots.Minus(c.Slots)
		}
		j.Choices = slices.DeleteFunc(append(j.Choices, c), func(c Choice) bool { return c.Slots.IsZero() })
	}
}

// handOver gives the slots that a method has given up to later ones. It always returns an
// error, which ends the attempt.
func (r *run) handOver(ctx context.Context, rt route, from int, obstacle method.Obstacle) error {
	reason := errors.New(obstacle.Reason)
	left := r.view(rt.with(obstacle.Slots.Minus(r.ledger.read().closed)))
	if left.Slots.IsZero() {
		return method.Retry(reason)
	}
	choices, found, err := r.choose(ctx, []method.Route{left}, from+1)
	if cluster.Transient(err) {
		return err
	}
	if err == nil && len(found.BigKeys) > 0 && !r.mover.options.AllowBigKeys {
		err = &BigKeyError{found.BigKeys}
	}
	if err = cmp.Or(err, r.requireConsent(found.Risks)); err != nil {
		r.ledger.stop(errors.Join(reason, err)) // so that the run first clears up
		return method.Retry(reason)
	}
	level := advice.Info
	if obstacle.Failed {
		level = advice.Warning
	}
	choices = list.Filter(choices, func(c Choice) bool { return !c.Slots.IsZero() })
	r.mover.notef(level, "%v; going on with %s", reason, choices[0].Method)
	r.assign(choices...)
	r.ledger.advanced.Add(1)
	return method.Retry(reason)
}
