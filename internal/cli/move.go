package cli

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (a *app) newReshardCommand() *cobra.Command {
	o, slotRange := &a.options.Reshard, ""
	cmd := &cobra.Command{
		Use:   "reshard ADDR",
		Short: "Move slots to one master",
		Long: `Moves slots, with their keys, to one master while clients go on working.

With --slots, the sources give in proportion to their size, each its lowest
slots. With --slot-range, the named slots move, and a second run moves nothing.
On a terminal, whatever the flags leave open is asked.`,
		Example: `  rcm reshard 10.0.0.1:7000
  rcm reshard 10.0.0.1:7000 --from all --to 3fa1c2d9 --slots 1000 --yes
  rcm reshard 10.0.0.1:7000 --to 10.0.0.2:7000 --slot-range 0-99,500 --yes`,
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			if cmd.Flags().Changed("from") && len(o.From) == 0 { // an unset shell variable must not mean all sources
				return usage.Errorf("--from is empty; name the sources, or write --from all")
			}
			if err := a.readReviewed(cmd); err != nil {
				return err
			}
			if o.Ask == nil && a.console.Interactive() && a.reviewed == nil {
				o.Ask = a.pickReshard
			}
			if slotRange != "" {
				o.Slots, err = a.parseSlotRange(slotRange)
			}
			o.From = list.Map(o.From, strings.TrimSpace)
			switch {
			case err != nil:
			case o.Count > cluster.SlotCount:
				return usage.Errorf("--slots %d: a cluster has only %d", o.Count, cluster.SlotCount)
			case len(o.From) > 1 && slices.ContainsFunc(o.From, ops.IsAllSources):
				return usage.Errorf("--from takes either nodes or all")
			case o.Ask == nil && (o.To == "" || o.Slots.IsZero() && (o.Count == 0 || o.From == nil)):
				return usage.Errorf("without a terminal, give --to, and either --slots and --from or --slot-range")
			}
			return err
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			move, err := c.PlanReshard(ctx, o)
			if err != nil {
				return proposal{}, err
			}
			return proposeMove(ctx, move, view.MovePlanOf(move), true), nil
		}),
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&o.From, "from", nil, "take the slots from `NODE,...|all`")
	flags.StringVar(&o.To, "to", "", "give the slots to `NODE`")
	flags.Var(usage.Positive(&o.Count), "slots", "move `N` slots")
	flags.StringVar(&slotRange, "slot-range", "", "move the slots in `RANGES`, such as 0-99,500")
	registerPlan(flags)
	registerMove(flags, &o.Move)
	return cmd
}

var (
	// thousands matches a comma that can only be part of a number, as in "1,000" or "0-4,095".
	thousands = regexp.MustCompile(`\b[1-9]\d?,0\d\d\b`)
	// perhapsThousands matches one that could be, at the end of a range such as "0-16,383".
	perhapsThousands = regexp.MustCompile(`-([1-9]|1[0-6]),(\d{3})\b`)
)

func (a *app) parseSlotRange(text string) (cluster.SlotSet, error) {
	slots, err := cluster.ParseSlots(text)
	switch parts := perhapsThousands.FindStringSubmatch(text); {
	case thousands.MatchString(text):
		return slots, usage.Errorf("--slot-range %.60q: commas separate slots, so write 1000 and not 1,000", text)
	case err != nil:
		return slots, usage.Errorf("--slot-range: %w", err)
	case slots.IsZero():
		return slots, usage.Errorf("--slot-range is empty")
	case parts != nil:
		a.console.Warnf("--slot-range reads %s,%s as the slots %[1]s and %[2]s; if one slot is meant, write %[1]s%[2]s", parts[1], parts[2])
	}
	return slots, nil
}

func (a *app) pickReshard(ctx context.Context, s *cluster.Snapshot, o *ops.ReshardOptions) error {
	if o.To == "" {
		masters := s.LiveMasters()
		picked, err := a.console.Pick(ctx, "Which master gets the slots?", choices(masters))
		if err != nil {
			return err
		}
		o.To = string(masters[picked].ID)
	}
	if !o.Slots.IsZero() {
		return nil
	}
	target, err := ops.FindMaster(s, o.To)
	if err != nil {
		return err
	}
	available := cluster.SlotCount - target.Slots.Len()
	if available == 0 {
		return fmt.Errorf("%s owns every slot already", target)
	}
	if o.From == nil {
		owners := s.Filter(func(n *cluster.Node) bool { return n != target && !n.Slots.IsZero() })
		sources, err := a.pickSources(ctx, owners)
		if err != nil {
			return err
		}
		o.From = list.Map(sources, func(n *cluster.Node) string { return string(n.ID) })
		available = list.Sum(sources, func(n *cluster.Node) int { return n.Slots.Len() })
	}
	if o.Count > 0 {
		return nil
	}
	_, err = a.console.Input(ctx, fmt.Sprintf("How many slots (1 to %d)?", available), func(answer string) (err error) {
		if o.Count, err = strconv.Atoi(strings.TrimSpace(answer)); err != nil || o.Count < 1 || o.Count > available {
			return fmt.Errorf("write a number from 1 to %d", available)
		}
		return nil
	})
	return err
}

// pickSources first offers a single choice, because in a list of several, Enter ignores the highlighted line.
func (a *app) pickSources(ctx context.Context, owners []*cluster.Node) ([]*cluster.Node, error) {
	options := append([]string{"all the others"}, choices(owners)...)
	if len(owners) > 2 {
		options = append(options, "several of them...")
	}
	picked, err := a.console.Pick(ctx, "Which masters give them?", options)
	switch {
	case err != nil || picked == 0:
		return owners, err
	case picked <= len(owners):
		return owners[picked-1 : picked], nil
	}
	several, err := a.console.PickSeveral(ctx, "Mark each with the space bar:", choices(owners))
	return list.Map(several, func(i int) *cluster.Node { return owners[i] }), err
}

func choices(masters []*cluster.Node) []string {
	return list.Map(masters, func(n *cluster.Node) string {
		return fmt.Sprintf("%s  %s  %s", n, n.ID.Short(), phrase.Count(n.Slots.Len(), "slot"))
	})
}

func (a *app) newRebalanceCommand() *cobra.Command {
	o, simulate := &a.options.Rebalance, false
	cmd := &cobra.Command{
		Use:   "rebalance ADDR",
		Short: "Even out the masters",
		Long: `Moves the fewest slots that give each master its share, while clients go on
working. Shares are equal unless weights say otherwise, and a weight of 0
empties a master. A second run moves nothing.

With --by, the shares are of keys, memory or CPU time, and only about as much
moves as brings each master within the threshold. CPU time needs Valkey 8 or
Redis 8.2, with cluster-slot-stats-enabled.`,
		Example: `  rcm rebalance 10.0.0.1:7000 --use-empty-masters
  rcm rebalance 10.0.0.1:7000 --weight 3fa1c2d9=2 --weight 10.0.0.3:7000=0.5
  rcm rebalance 10.0.0.1:7000 --by memory --simulate
  rcm rebalance 10.0.0.1:7000 --by memory --max-slots 200 --quiet`,
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			a.console.DryRun = a.console.DryRun || simulate
			return a.checkBalance(cmd, o)
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			rebalance, err := c.PlanRebalance(ctx, *o)
			if err != nil {
				return proposal{}, err
			}
			plan, warnings := view.RebalancePlanOf(rebalance)
			for _, warning := range append(warnings, rebalance.LeftOut...) { // they explain the plan, so they come first
				a.console.Warnf("%s", warning)
			}
			return proposeMove(ctx, rebalance.Move, plan, false), nil
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.UseEmptyMasters, "use-empty-masters", false, "include the masters that have no slots")
	flags.StringSliceVar(&o.Exclude, "exclude", nil, "leave the shard of `NODE` as it is")
	flags.Var(usage.Positive(&o.MaxSlots), "max-slots", "move at most `N` slots in this run")
	flags.BoolVar(&simulate, "simulate", false, "the same as --dry-run")
	registerBalance(flags, o)
	return cmd
}

func proposeMove(ctx context.Context, move *ops.Move, plan view.View, needsYes bool) proposal {
	return proposal{Review: move.Review(), plan: plan, question: "Move these slots?", needsYes: needsYes, run: func() (view.View, error) {
		result, err := move.Run(ctx)
		return view.MoveResultOf(result), err
	}}
}
