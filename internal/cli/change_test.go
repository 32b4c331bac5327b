package cli

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
)

func TestAnAnswerCoversOtherFiguresAndNoOtherPlan(t *testing.T) {
	failover := proposal{plan: view.Failover{}}
	losing := func(keys int64) proposal { return proposal{plan: view.FixPlan{Steps: []view.FixStep{{Lost: keys}}}} }
	for name, c := range map[string]struct {
		shown, later proposal
		covered      bool
	}{
		"the same plan":        {failover, failover, true},
		"another plan":         {failover, proposal{plan: view.Failover{Mode: "force"}}, false},
		"data is now at risk":  {failover, proposal{plan: view.Failover{}, question: console.Question{Required: true}}, false},
		"a few more keys lost": {losing(1100), losing(1110), true},
		"many more keys lost":  {losing(1), losing(1000), false},
	} {
		if c.shown.covers(c.later) != c.covered {
			t.Errorf("%s: covered is not %t", name, c.covered)
		}
	}
}
