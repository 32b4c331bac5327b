package console

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/advice"
)

// document is the one JSON value that a command prints.
type document struct {
	OK       bool     `json:"ok"`
	Command  string   `json:"command"`
	DryRun   bool     `json:"dry_run"`
	Plan     View     `json:"plan,omitempty"`
	Result   View     `json:"result,omitempty"`
	Warnings []string `json:"warnings"`
	Error    *Failure `json:"error,omitempty"`
}

// Failure is the error with which a command ended.
type Failure struct {
	Code    string      `json:"code"`
	Message advice.Text `json:"message"`
	// These say for what a change was refused: health problems, risks, or the holder of the lock.
	Findings View   `json:"findings,omitempty"`
	Risks    []Risk `json:"risks,omitempty"`
	Lock     View   `json:"lock,omitempty"`

	// Shown means that the result has reported this failure already.
	Shown bool `json:"-"`
	// Transcript, if set, goes to stdout in place of the message.
	Transcript advice.Text `json:"-"`
}

// Finish ends a command's output: with its failure, if any, and with the JSON document, if
// that was asked for. It returns an error if a write to stdout failed.
func (c *Console) Finish(command string, failure *Failure) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if failure != nil {
		c.fail(failure)
	}
	if !c.JSON {
		return c.writeErr
	}
	d := c.document
	d.OK, d.Command, d.DryRun, d.Error = failure == nil, command, c.DryRun, failure
	c.completeView(d.Result)
	if d.Plan != nil {
		c.completeView(d.Plan)
		d.Plan = planWithRisks{d.Plan, RisksOf(c.risks, c.consent)}
	}
	text, err := encodeJSON(d)
	if err == nil {
		c.write(c.stdout, text)
	}
	return cmp.Or(err, c.writeErr)
}

func (c *Console) fail(failure *Failure) {
	for _, write := range c.withheld {
		write()
	}
	c.withheld = nil
	complete(failure.Message, c.Complete)
	c.completeView(failure.Findings)
	switch {
	case failure.Shown:
	case failure.Transcript != nil && !c.JSON:
		c.write(c.stdout, c.render(c.stdout, c.message(Bad, "", failure.Transcript)))
	default:
		c.write(c.stderr, c.render(c.stderr, c.message(Bad, "rcm: ", failure.Message)))
	}
}

func (c *Console) completeView(view View) {
	if advising, ok := view.(Advising); ok {
		for _, text := range advising.Advice() {
			complete(text, c.Complete)
		}
	}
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
	}{p.risks})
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
