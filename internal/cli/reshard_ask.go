package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// askReshard fills in what the flags leave open.
func (a *app) askReshard(ctx context.Context, s *cluster.Snapshot, o *reshardOptions) error {
	if !a.policy.askByLines {
		return a.pickReshard(ctx, s, o)
	}
	err := a.askLikeRedisCLI(ctx, s, o)
	if errors.Is(err, ui.ErrNoAnswer) {
		return fmt.Errorf("%w, so nothing was changed; pass --cluster-slots, --cluster-to and --cluster-from", err)
	}
	return err
}

func (a *app) pickReshard(ctx context.Context, s *cluster.Snapshot, o *reshardOptions) error {
	if o.to == "" {
		masters := s.LiveMasters()
		picked, err := a.console.Pick(ctx, "Which master gets the slots?", choices(masters))
		if err != nil {
			return err
		}
		o.to = string(masters[picked].ID)
	}
	if o.slotRange != "" {
		return nil
	}
	target, err := findMaster(s, o.to)
	if err != nil {
		return err
	}
	available := cluster.SlotCount - target.Slots.Len()
	if available == 0 {
		return fmt.Errorf("%s owns every slot already", target)
	}
	if o.from == nil {
		owners := s.Filter(func(n *cluster.Node) bool { return n != target && !n.Slots.IsZero() })
		sources, err := a.pickSources(ctx, owners)
		if err != nil {
			return err
		}
		available = 0
		for _, source := range sources {
			o.from, available = append(o.from, string(source.ID)), available+source.Slots.Len()
		}
	}
	if o.count > 0 {
		return nil
	}
	_, err = a.console.Input(ctx, fmt.Sprintf("How many slots (1 to %d)?", available), func(answer string) (err error) {
		if o.count, err = strconv.Atoi(strings.TrimSpace(answer)); err != nil || o.count < 1 || o.count > available {
			return fmt.Errorf("write a number from 1 to %d", available)
		}
		return nil
	})
	return err
}

// pickSources starts with a list for one choice, so that Enter always takes what is highlighted.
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
	var sources []*cluster.Node
	for _, i := range several {
		sources = append(sources, owners[i])
	}
	return sources, err
}

func choices(masters []*cluster.Node) []string {
	labels := make([]string, len(masters))
	for i, master := range masters {
		labels[i] = fmt.Sprintf("%s  %s  %s", master, master.ID.Short(), phrase.Count(master.Slots.Len(), "slot"))
	}
	return labels
}

func (a *app) askLikeRedisCLI(ctx context.Context, s *cluster.Snapshot, o *reshardOptions) error {
	for o.slotRange == "" && (o.count < 1 || o.count > cluster.SlotCount) {
		answer, err := a.console.ReadLine(ctx, "How many slots do you want to move (from 1 to 16384)? ")
		if err != nil {
			return err
		}
		o.count, _ = strconv.Atoi(wholeNumber(answer)) // anything else is asked again
	}
	for o.to == "" {
		answer, err := a.console.ReadLine(ctx, "What is the receiving node ID? ")
		if err != nil {
			return err
		}
		if a.acceptMaster(s, answer) != nil {
			o.to = answer
		}
	}
	if o.from != nil || o.slotRange != "" {
		return nil
	}
	target, err := findMaster(s, o.to)
	if err != nil {
		return err
	}
	a.console.Show(ui.Text{
		"Please enter all the source node IDs.",
		"  Type 'all' to use all the nodes as source nodes for the hash slots.",
		"  Type 'done' once you entered all the source nodes IDs.",
	})
	for {
		answer, err := a.console.ReadLine(ctx, fmt.Sprintf("Source node #%d: ", len(o.from)+1))
		switch {
		case err != nil:
			return err
		case answer == allSources:
			o.from = []string{allSources}
			return nil
		case answer == "done" && o.from == nil:
			return inClassic(errors.New("no source was given"), "*** No source nodes given, operation aborted.")
		case answer == "done":
			return nil
		}
		if source := a.acceptMaster(s, answer); source == target {
			a.console.Warnf("It is not possible to use the target node as source node.")
		} else if source != nil {
			o.from = append(o.from, answer)
		}
	}
}

// acceptMaster returns the master that an answer names, or says that there is none.
func (a *app) acceptMaster(s *cluster.Snapshot, answer string) *cluster.Node {
	node, err := findMaster(s, answer)
	if refusal, ok := errors.AsType[classicError](err); ok {
		a.console.Show(ui.Text{refusal.text})
	}
	return node
}
