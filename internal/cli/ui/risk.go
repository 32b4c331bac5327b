package ui

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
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
	return mapped(risks, func(r risk.Risk) Risk { return Risk{r.Code, r.Message, r.Flag.String(), consent.Accepts(r)} })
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
			c.emit(c.messages(), c.paragraph(c.messages(), Caution, c.bySpelling("accepted risk: ", "*** "), r.Message))
		}
	}
}

// ConfirmRisks is [Console.Confirm] for a plan with risks, which only a typed yes accepts. It
// needs a terminal.
func (c *Console) ConfirmRisks(ctx context.Context, q Question, risks []risk.Risk) error {
	c.revealPlan()
	c.mu.Lock()
	for _, r := range risks {
		c.write(c.stderr, c.paragraph(c.stderr, Bad, "risk: ", strings.TrimSuffix(r.Message+"; "+r.Remedy, "; ")))
	}
	c.mu.Unlock()
	these := "this risk"
	if len(risks) > 1 {
		these = "these risks"
	}
	answer, err := c.readLine(ctx, c.stderr, strings.TrimSpace(fmt.Sprintf("%s Type yes to accept %s:", q.Text, these))+" ")
	return consentError(strings.EqualFold(answer, "yes"), err)
}

// planWithRisks gives the JSON object of any plan the field "risks".
type planWithRisks struct {
	View
	risks []Risk
}

func (p planWithRisks) MarshalJSON() ([]byte, error) {
	plan, err := encodeJSON(p.View)
	if err != nil {
		return nil, err
	}
	risks, err := encodeJSON(struct {
		Risks []Risk `json:"risks"`
	}{append([]Risk{}, p.risks...)})
	fields := bytes.TrimSpace(bytes.Trim(plan, "\n")[1:])
	if err != nil || len(fields) == 1 {
		return risks, err
	}
	return slices.Concat([]byte("{"), fields[:len(fields)-1], []byte(","), risks[1:]), nil
}

func encodeJSON[Value any](value Value) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	err := encoder.Encode(value)
	return text.Bytes(), err
}
