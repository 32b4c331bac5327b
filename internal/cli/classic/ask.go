package classic

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// maxBadAnswers ends the questions, which redis-cli would repeat for as long as there is input.
const maxBadAnswers = 10

// confirm asks redis-cli's questions about a plan. It has none for most.
func (s *Spelling) confirm(ctx context.Context, plan console.View) error {
	switch plan := plan.(type) {
	case view.CreatePlan:
		return s.readYes(ctx, "Can I set the above configuration? (type 'yes' to accept): ")
	case *view.MovePlan:
		return s.readYes(ctx, "Do you want to proceed with the proposed reshard plan (yes/no)? ")
	case view.FixPlan: // once for each kind of uncovered slot
		for holders, way := range []string{"covering with a random node", "covering with those nodes", "moving keys into a single node"} {
			if !slices.ContainsFunc(plan.Steps, func(step view.FixStep) bool { return step.Action == repair.Cover && step.Holders == holders }) {
				continue
			}
			if err := s.readYes(ctx, "Fix these slots by "+way+"? (type 'yes' to accept): "); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Spelling) readYes(ctx context.Context, prompt string) error {
	answer, err := s.console.ReadLine(ctx, prompt)
	switch {
	case errors.Is(err, console.ErrNoAnswer):
		return fmt.Errorf("%w, so nothing was changed; pass --cluster-yes (for fix, --yes) to agree in advance", err)
	case err == nil && !strings.EqualFold(answer, "yes") && !strings.HasPrefix(answer, "yes"):
		return console.ErrDeclined
	}
	return err
}

// ask repeats a question until its answer is usable.
func (s *Spelling) ask(ctx context.Context, prompt string, use func(answer string) bool) error {
	const flags = "pass --cluster-slots, --cluster-to and --cluster-from"
	for ; s.badAnswers < maxBadAnswers; s.badAnswers++ {
		answer, err := s.console.ReadLine(ctx, prompt)
		if errors.Is(err, console.ErrNoAnswer) {
			return fmt.Errorf("%w, so nothing was changed; %s", err, flags)
		}
		if err != nil || use(answer) {
			return err
		}
	}
	return fmt.Errorf("%d answers were of no use, so nothing was changed; %s", maxBadAnswers, flags)
}

// askReshard reads from stdin, terminal or not, what the flags leave open.
func (s *Spelling) askReshard(ctx context.Context, snapshot *cluster.Snapshot, o *ops.ReshardOptions) (err error) {
	if o.Slots.IsZero() && o.Count == 0 {
		err = s.ask(ctx, "How many slots do you want to move (from 1 to 16384)? ", func(answer string) bool {
			o.Count, _ = strconv.Atoi(wholeNumber(answer)) // anything else is 0
			return o.Count >= 1 && o.Count <= cluster.SlotCount
		})
	}
	if err == nil && o.To == "" {
		err = s.ask(ctx, "What is the receiving node ID? ", func(answer string) bool {
			o.To = answer
			return s.findMaster(snapshot, answer) != nil
		})
	}
	if err != nil || o.From != nil || !o.Slots.IsZero() {
		return err
	}
	target, err := ops.FindMaster(snapshot, o.To)
	if err == nil {
		o.From, err = s.askSources(ctx, snapshot, target)
	}
	return err
}

func (s *Spelling) askSources(ctx context.Context, snapshot *cluster.Snapshot, target *cluster.Node) (sources []string, err error) {
	s.say("Please enter all the source node IDs.",
		"  Type 'all' to use all the nodes as source nodes for the hash slots.",
		"  Type 'done' once you entered all the source nodes IDs.")
	for done := false; !done && err == nil; {
		err = s.ask(ctx, fmt.Sprintf("Source node #%d: ", len(sources)+1), func(answer string) bool {
			if done = answer == "done" || answer == ops.AllSources; done {
				if answer == ops.AllSources {
					sources = []string{answer}
				}
				return true
			}
			source := s.findMaster(snapshot, answer)
			if source == target {
				s.console.Warnf("It is not possible to use the target node as source node.")
			}
			isNew := source != nil && source != target && !slices.Contains(sources, string(source.ID))
			if isNew {
				sources = append(sources, string(source.ID))
			}
			return isNew
		})
	}
	if err == nil && sources == nil {
		err = worded(errors.New("no source was given"), "*** No source nodes given, operation aborted.")
	}
	return sources, err
}

// findMaster returns the master that an answer names, or says that there is none.
func (s *Spelling) findMaster(snapshot *cluster.Snapshot, answer string) *cluster.Node {
	node, err := ops.FindMaster(snapshot, answer)
	if err != nil {
		s.say(fmt.Sprintf(notAMaster, answer))
	}
	return node
}
