package console

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
)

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
	// These say why a change was refused: health problems, risks, or the holder of the lock.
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
	if err != nil {
		return err
	}
	if c.opened {
		text = text[1:]
	}
	c.write(c.stdout, text)
	return c.writeErr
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
	if advising, ok := view.(interface{ Advice() []advice.Text }); ok {
		for _, text := range advising.Advice() {
			complete(text, c.Complete)
		}
	}
}

type planWithRisks struct {
	View
	risks []Risk
}

func (p planWithRisks) MarshalJSON() ([]byte, error) {
	plan, planErr := encodeJSON(p.View)
	risks, risksErr := encodeJSON(p.risks)
	return fmt.Appendf(nil, `%s,"risks":%s}`, bytes.TrimSuffix(plan, []byte("}\n")), risks), cmp.Or(planErr, risksErr)
}

func encodeJSON(value any) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	err := encoder.Encode(value)
	return text.Bytes(), err
}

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

// Risks adds risks to the plan, and shows the accepted ones. [Console.ConfirmRisks] or the refusal shows the others.
func (c *Console) Risks(risks []risk.Risk, consent *risk.Consent) {
	for _, r := range risks {
		if known := slices.IndexFunc(c.risks, r.SameAs); known >= 0 {
			c.risks[known] = r
			continue
		}
		c.risks, c.consent = append(c.risks, r), consent
		if consent.Accepts(r) {
			c.Note(c.message(Caution, c.Dialect.Risk, advice.Textf("%s", r.Message)))
		}
	}
}

// ErrReaderGone means that the program that read stdout has ended, as head does.
var ErrReaderGone = errors.New("stdout was closed")

// Item is an element of a [List].
type Item interface {
	// Line is its text, which it must escape itself. A terminal may get another form than a script.
	Line(terminal bool) string
}

// List is a result that is printed while it grows, and so takes no memory. With --json, it
// begins the document, and [Console.Finish] ends it.
type List struct {
	Count int64 // of the items so far

	console *Console
	field   string
	err     error
}

// List begins a result that has its items in a JSON field. Call [List.End] whatever happens.
func (c *Console) List(field string) *List { return &List{console: c, field: field} }

// Add prints items. It fails if nobody reads them any more.
func (l *List) Add(items []Item) error {
	var text bytes.Buffer
	for _, item := range items {
		switch c := l.console; {
		case c.JSON:
			encoded, err := json.Marshal(item)
			if err != nil {
				return err
			}
			text.WriteString(l.beforeItem())
			text.Write(encoded)
		case !c.Quiet:
			text.WriteString(item.Line(c.stdout.width > 0) + "\n")
		}
		l.Count++
	}
	return l.write(text.Bytes())
}

func (l *List) beforeItem() string {
	if l.Count == 0 {
		return fmt.Sprintf("{\n  \"result\": {\n    %q: [\n      ", l.field)
	}
	return ",\n      "
}

func (l *List) write(text []byte) error {
	if l.err != nil || len(text) == 0 {
		return l.err
	}
	to := l.console.stdout.Writer
	if c := l.console; c.stdout.width > 0 { // a progress bar may share the terminal
		c.mu.Lock()
		defer c.mu.Unlock()
		to = cmp.Or(c.live, to)
	}
	if _, err := to.Write(text); errors.Is(err, syscall.EPIPE) {
		l.err = ErrReaderGone
	} else if err != nil {
		l.err = fmt.Errorf("cannot write the result: %w", err)
	}
	return l.err
}

// End closes the result. The JSON fields of rest follow the items, if there were any.
func (l *List) End(rest any) {
	c := l.console
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !c.JSON:
	case l.err != nil:
		c.stdout.Writer = io.Discard
	case l.Count > 0:
		fields, _ := json.MarshalIndent(rest, "  ", "  ") // every result has a JSON form
		c.write(c.stdout, []byte("\n    ],"+string(fields[1:])+","))
		c.opened = true
	}
}
