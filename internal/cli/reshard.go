package cli

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

const allSources = "all"

type reshardOptions struct {
	from      []string
	to        string
	count     int
	slotRange string
	move      moveFlags
}

func (a *app) newReshardCommand() *cobra.Command {
	var o reshardOptions
	cmd := &cobra.Command{
		Use:     "reshard ADDR",
		GroupID: groupSlots,
		Short:   "Move slots to one master",
		Long: `Moves slots, with their keys, to one master while clients go on working.

With --slots, the sources give in proportion to their size, each its lowest
slots. With --slot-range, the named slots move, and a second run moves nothing.
On a terminal, whatever the flags leave open is asked.`,
		Example: `  rcm reshard 10.0.0.1:7000
  rcm reshard 10.0.0.1:7000 --from all --to 3fa1c2d9 --slots 1000 --yes
  rcm reshard 10.0.0.1:7000 --to 10.0.0.2:7000 --slot-range 0-99,500 --yes`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			// An unset shell variable must not mean all sources.
			if cmd.Flags().Changed("from") && len(o.from) == 0 {
				return usagef("--from is empty; name the sources, or write --from all")
			}
			return a.reshard(cmd.Context(), args[0], o)
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&o.from, "from", nil, "take the slots from `NODE,...|all`")
	flags.StringVar(&o.to, "to", "", "give the slots to `NODE`")
	flags.Var((*positive)(&o.count), "slots", "move `N` slots")
	flags.StringVar(&o.slotRange, "slot-range", "", "move the slots in `RANGES`, such as 0-99,500")
	o.move.register(flags)
	return cmd
}

func (a *app) reshard(ctx context.Context, addr string, o reshardOptions) error {
	named, err := o.validate(a.console.Interactive() || a.policy.askByLines)
	if err != nil {
		return err
	}
	if parts := perhapsThousands.FindStringSubmatch(o.slotRange); parts != nil {
		a.console.Warnf("--slot-range reads %s,%s as the slots %[1]s and %[2]s; if one slot is meant, write %[1]s%[2]s", parts[1], parts[2])
	}
	return a.change(ctx, addr, nil, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		return a.proposeReshard(ctx, c, &o, named)
	})
}

// proposeReshard keeps the answers to its questions in o.
func (a *app) proposeReshard(ctx context.Context, c *ops.Cluster, o *reshardOptions, named cluster.SlotSet) (proposal, error) {
	mover, err := a.prepareMove(ctx, c, o.move, "resharding", true)
	if err != nil {
		return proposal{}, err
	}
	if err := a.askReshard(ctx, c.Snapshot, o); err != nil {
		return proposal{}, err
	}
	plan, err := a.planReshard(c.Snapshot, *o, named)
	if err != nil {
		return proposal{}, err
	}
	move, err := mover.Check(ctx, plan)
	if err != nil {
		return proposal{}, err
	}
	question := ui.Question{Text: "Move these slots?", Classic: []string{"Do you want to proceed with the proposed reshard plan (yes/no)? "}, Required: true}
	return proposal{plan: ui.ReshardPlan{MovePlan: *ui.MovePlanOf(move)}, risks: move.Risks(), warnings: copyNotes(move.Copies()), question: question, done: !move.HasSlots(), run: func() error {
		result, err := move.Run(ctx)
		a.console.Result(ui.Resharded{MoveResult: *ui.MoveResultOf(result)})
		return err
	}}, nil
}

var (
	// thousands matches a comma that can only be part of a number, as in "1,000" or "0-4,095".
	thousands = regexp.MustCompile(`\b[1-9]\d?,0\d\d\b`)
	// perhapsThousands matches one that could be, at the end of a range such as "0-16,383".
	perhapsThousands = regexp.MustCompile(`-([1-9]|1[0-6]),(\d{3})\b`)
)

// validate returns the slots of --slot-range.
func (o reshardOptions) validate(canAsk bool) (named cluster.SlotSet, err error) {
	switch {
	case o.count > 0 && o.slotRange != "":
		return named, usagef("--slots and --slot-range exclude each other")
	case o.count > cluster.SlotCount:
		return named, usagef("--slots %d: a cluster has only %d", o.count, cluster.SlotCount)
	case len(o.from) > 1 && slices.ContainsFunc(o.from, isAllSources):
		return named, usagef("--from takes either nodes or all")
	case !canAsk && (o.to == "" || o.slotRange == "" && (o.count == 0 || o.from == nil)):
		return named, usagef("without a terminal, give --to, and either --slots and --from or --slot-range")
	case o.slotRange == "":
		return named, nil
	case thousands.MatchString(o.slotRange):
		return named, usagef("--slot-range %.60q: commas separate slots, so write 1000 and not 1,000", o.slotRange)
	}
	if named, err = cluster.ParseSlots(o.slotRange); err != nil {
		return named, usagef("--slot-range: %w", err)
	} else if named.IsZero() {
		return named, usagef("--slot-range is empty")
	}
	return named, nil
}

func isAllSources(name string) bool { return strings.EqualFold(name, allSources) }

func (a *app) planReshard(s *cluster.Snapshot, o reshardOptions, named cluster.SlotSet) (reshard.Plan, error) {
	target, err := findMaster(s, o.to)
	if err != nil {
		return reshard.Plan{}, err
	}
	owned := reshard.Resume(s).Outcome(s)
	var sources []cluster.NodeID
	available := 0
	for _, name := range slices.DeleteFunc(slices.Clone(o.from), isAllSources) {
		source, err := findMaster(s, strings.TrimSpace(name))
		if err != nil {
			return reshard.Plan{}, err
		}
		if !slices.Contains(sources, source.ID) {
			sources, available = append(sources, source.ID), available+owned[source.ID].Len()
		}
	}
	if !named.IsZero() {
		return reshard.Assign(s, named, target.ID, sources...)
	}
	if sources == nil {
		available = cluster.SlotCount - owned[target.ID].Len()
	}
	if a.policy.capSlots && o.count > available && !slices.Contains(sources, target.ID) {
		a.console.Warnf("The sources own only %d slots.", available)
		if o.count = available; available == 0 {
			return reshard.Resume(s), nil
		}
	}
	return reshard.Take(s, o.count, target.ID, sources...)
}

func findMaster(s *cluster.Snapshot, name string) (*cluster.Node, error) {
	node, err := s.Find(name)
	if err == nil && !node.IsMaster() {
		err = fmt.Errorf("%s is a replica, and only masters hold slots", node)
	}
	if err != nil {
		return nil, inClassic(err, "*** The specified node (%s) is not known or not a master, please retry.", name)
	}
	return node, nil
}
