package console

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
)

// Risk is a harm that a plan can do.
type Risk struct {
	Code     risk.Code `json:"code"`
	Message  string    `json:"message"`
	Flag     string    `json:"flag"`
	Accepted bool      `json:"accepted"`
}

// RisksOf returns the views of risks.
func RisksOf(risks []risk.Risk, consent *risk.Consent) []Risk {
	views := make([]Risk, len(risks))
	for i, r := range risks {
		views[i] = Risk{r.Code, r.Message, r.Flag.String(), consent.Accepts(r)}
	}
	return views
}

// Risks adds risks to the plan, and shows those that are accepted. The others are shown by
// [Console.ConfirmRisks], or by the refusal.
func (c *Console) Risks(risks []risk.Risk, consent *risk.Consent) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range risks {
		known := slices.IndexFunc(c.risks, r.SameAs)
		if known >= 0 {
			c.risks[known] = r
			continue
		}
		if c.risks, c.consent = append(c.risks, r), consent; consent.Accepts(r) {
			c.emit(c.messages(), c.render(c.messages(), c.message(Caution, c.Dialect.Risk, advice.Textf("%s", r.Message))))
		}
	}
}

// ConfirmRisks is [Console.Confirm] for a plan with risks, which only a typed yes accepts. It
// needs a terminal.
func (c *Console) ConfirmRisks(ctx context.Context, q Question, risks []risk.Risk) error {
	c.revealPlan()
	for _, r := range risks {
		text := advice.Textf("%s", strings.TrimSuffix(r.Message+"; "+r.Remedy, "; "))
		if !r.Command.IsZero() {
			text = advice.Textf("%s: %s", text, r.Command)
		}
		c.Insist(c.message(Bad, "risk: ", text))
	}
	these := "this risk"
	if len(risks) > 1 {
		these = "these risks"
	}
	answer, err := c.Ask(ctx, strings.TrimSpace(fmt.Sprintf("%s Type yes to accept %s:", q.Text, these))+" ")
	return consentError(strings.EqualFold(answer, "yes"), err)
}
