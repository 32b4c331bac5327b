package cli

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/ui"
)

func TestConsentCoversOtherFiguresAndNoOtherRisk(t *testing.T) {
	warned := func(warnings ...string) proposal { return proposal{plan: ui.Failover{}, warnings: warnings} }
	losing := func(keys int64) proposal { return proposal{plan: ui.FixPlan{Steps: []ui.FixStep{{Lost: keys}}}} }
	const lag = "10.0.0.1:7000 is 900 KiB behind, with 1 key"
	for name, c := range map[string]struct {
		shown, later proposal
		covered      bool
	}{
		"other figures":        {warned(lag), warned("10.0.0.1:7000 is 1.5 MiB behind, with 2,000 keys"), true},
		"a warning less":       {warned(lag), warned(), true},
		"another node":         {warned(lag), warned("10.0.0.2:7000 is 900 KiB behind, with 1 key"), false},
		"a new warning":        {warned(), warned(lag), false},
		"data is now at risk":  {warned(), proposal{plan: ui.Failover{}, question: ui.Question{Required: true}}, false},
		"a few more keys lost": {losing(1100), losing(1110), true},
		"many more keys lost":  {losing(1), losing(1000), false},
	} {
		if c.shown.covers(c.later) != c.covered {
			t.Errorf("%s: covered is not %t", name, c.covered)
		}
	}
}
