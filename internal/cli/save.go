package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// saveFlags are the choice of whether nodes rewrite their files. Neither is a safe default.
type saveFlags struct{ save, noSave bool }

func (f *saveFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.save, "save", false, "have each node rewrite its files, to keep the change")
	flags.BoolVar(&f.noSave, "no-save", false, "write no file, so that a restart undoes the change")
}

// withSaveChoice makes a proposal, once the choice is made that the given nodes need. An answer at
// a terminal is kept in f, so that a second plan does not ask again.
func (a *app) withSaveChoice(ctx context.Context, f *saveFlags, needing []*cluster.Node, propose func(view.Saving) proposal) (proposal, error) {
	if len(needing) > 0 && !f.save && !f.noSave {
		open := view.SavingOf(needing, nil)
		switch p := propose(open); {
		case !a.console.HasTerminal():
			p.refusal = fmt.Errorf("saving this would rewrite the files of %s, so nothing was changed; choose --save or --no-save", phrase.List(needing))
			return p, nil
		case a.console.DryRun:
			return p, nil
		}
		a.console.Insist(open)
	}
	for len(needing) > 0 && !f.save && !f.noSave { // the question has no default
		answer, err := a.console.Ask(ctx, "Save the change? Type yes or no: ")
		if err != nil {
			return proposal{}, err
		}
		answer = strings.ToLower(strings.TrimSpace(answer))
		f.save, f.noSave = answer == "yes" || answer == "y", answer == "no" || answer == "n"
	}
	return propose(view.SavingOf(needing, new(!f.noSave))), nil
}

// showSaved shows a result, warns of the nodes that have no config file, and fails if a file could not be written.
func (a *app) showSaved(result console.View, changes []settings.Change, adviceWithoutFile string) error {
	a.console.Result(result)
	if nodes := settings.With(changes, settings.NoConfigFile); nodes != nil {
		a.console.Alertf("there is no config file on %s, so the change will not survive a restart there; %s", phrase.List(nodes), adviceWithoutFile)
	}
	if nodes := settings.With(changes, settings.NotSaved); nodes != nil {
		return fmt.Errorf("the change is in force, but is not saved on %s and will not survive a restart there; mend the cause and run this again, or edit the files yourself", phrase.List(nodes))
	}
	return nil
}
