// Package console is the terminal or the pipes of one run: it prints views and messages, shows
// progress, asks questions and writes the JSON document. Results go to stdout, and the rest to stderr.
// live.go has what is redrawn while a command runs: the progress bar and the full screen.
package console

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/term"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
)

// View is a plan or a result. It is also what --json prints, so its JSON fields must stay compatible.
type View interface{ Render(*Page) }

// Func is a view without JSON.
type Func func(*Page)

// Render implements [View].
func (f Func) Render(p *Page) { f(p) }

// Mode holds the flags that every command has.
type Mode struct {
	JSON    bool
	Quiet   bool // only alerts are printed, unless the command fails
	Verbose bool
	Yes     bool
	DryRun  bool
}

// Dialect makes the console print and ask as another tool does.
type Dialect struct {
	// The labels in front of messages.
	Note, Warning, Risk string
	// Transcript puts messages on stdout among the results, and does not wrap them.
	Transcript bool
	// Render takes the place of a view's own method.
	Render func(*Page, View)
	// Confirm takes the place of the question about a plan.
	Confirm func(ctx context.Context, plan View) error
	// Flags respells the flags that a message names.
	Flags *strings.Replacer
}

// Respell applies Flags to the prose of a text, and leaves its commands as they are.
func (d Dialect) Respell(text advice.Text) advice.Text {
	text = slices.Clone(text)
	for i := range text {
		text[i].Prose = d.Flags.Replace(text[i].Prose)
	}
	return text
}

// Console writes to the user and reads their answers. Messages are safe for concurrent use. A write
// error surfaces in [Console.Finish], so that a closed pipe never stops a change half-way.
type Console struct {
	Mode
	Dialect      Dialect
	BeforePrompt func()
	// Complete gives an advised command the flags that this run needed too.
	Complete func(advice.Command) advice.Command

	stdin          io.Reader
	lines          *bufio.Reader
	stdout, stderr stream
	getenv         func(string) string

	mu         sync.Mutex
	withheld   []func() // what Quiet would have printed
	replanning atomic.Bool
	live       io.Writer // above the progress bar, while there is one
	writeErr   error
	document   document // only its warnings need mu
	opened     bool     // a [List] has written the document's first brace

	plan    View // the latest that was shown
	plans   int  // a repair has one for each round
	risks   []risk.Risk
	consent *risk.Consent
}

type stream struct {
	io.Writer
	width int // 0 unless it is a terminal
}

// New returns a console in the default mode, which speaks rcm's own dialect.
func New(stdin io.Reader, stdout, stderr io.Writer, getenv func(string) string) *Console {
	return &Console{
		Dialect:      Dialect{Warning: "warning: ", Risk: "accepted risk: ", Render: func(p *Page, v View) { v.Render(p) }, Flags: strings.NewReplacer()},
		BeforePrompt: func() {},
		stdin:        stdin, lines: bufio.NewReaderSize(stdin, maxAnswer+len("\r\n")), getenv: getenv,
		stdout: newStream(stdout), stderr: newStream(stderr),
		document: document{Warnings: []string{}},
	}
}

func newStream(w io.Writer) stream {
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return stream{w, sizeOf(file).width}
	}
	return stream{Writer: w}
}

// Plan shows what a command is about to do. JSON has only a command's first plan, as it was last
// made under [Console.Replan].
func (c *Console) Plan(view View) {
	c.Show(view)
	if !c.replanning.Load() {
		c.plans++
	}
	if c.plan = view; c.plans == 1 {
		c.document.Plan = view
	}
}

// Result shows what a command found or did.
func (c *Console) Result(view View) {
	c.Show(view)
	c.document.Result = view
}

// Show prints a view that has no place in the JSON document.
func (c *Console) Show(view View) {
	if !c.JSON && !c.replanning.Load() {
		c.say(c.emit, c.stdout, view)
	}
}

// Replan runs a function that makes a plan again. Meanwhile views are not shown, and neither are
// the warnings that have been shown before.
func (c *Console) Replan(plan func()) {
	c.replanning.Store(true)
	defer c.replanning.Store(false)
	plan()
}

func (c *Console) render(to stream, view View) []byte {
	page := c.page(to)
	c.Dialect.Render(page, view)
	return page.text.Bytes()
}

func (c *Console) page(to stream) *Page {
	return &Page{
		Width: cmp.Or(to.width, defaultWidth), Terminal: to.width > 0, Verbose: c.Verbose,
		colour: c.isLive(to) && c.getenv("NO_COLOR") == "", complete: c.Complete,
	}
}

func (c *Console) isLive(to stream) bool { return to.width > 0 && c.getenv("TERM") != "dumb" }

// emit is write, except that under --quiet it keeps the text, to be shown only if the command fails.
func (c *Console) emit(to stream, text []byte) {
	if c.Quiet {
		c.withheld = append(c.withheld, func() { c.write(to, text) })
		return
	}
	c.write(to, text)
}

func (c *Console) write(to stream, text []byte) {
	target := to.Writer
	if c.live != nil && to.width > 0 {
		target = c.live
	}
	if _, err := target.Write(text); err != nil && to == c.stdout && c.writeErr == nil {
		c.writeErr = fmt.Errorf("cannot write the result: %w", err)
	}
}

// Print writes text that is escaped already to stdout, whatever the mode.
func (c *Console) Print(text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.write(c.stdout, []byte(text))
}

func (c *Console) messages() stream {
	if c.Dialect.Transcript && !c.JSON {
		return c.stdout
	}
	return c.stderr
}

// Notef says what is happening.
func (c *Console) Notef(format string, args ...any) {
	c.Note(c.message(Plain, c.Dialect.Note, advice.Textf(format, args...)))
}

// Note is Notef for a view.
func (c *Console) Note(view View) { c.say(c.emit, c.messages(), view) }

// Detailf is Notef under --verbose.
func (c *Console) Detailf(format string, args ...any) {
	if c.Verbose {
		c.Notef(format, args...)
	}
}

// Complain puts a view on stderr, whatever the dialect.
func (c *Console) Complain(view View) { c.say(c.emit, c.stderr, view) }

// Trace writes a line to stderr, whatever the mode.
func (c *Console) Trace(line string) {
	c.say(c.write, c.stderr, Func(func(p *Page) { p.Linef("trace: %s", line) }))
}

func (c *Console) say(output func(stream, []byte), to stream, view View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	output(to, c.render(to, view))
}

// Warnf says what the user should know though the command goes on.
func (c *Console) Warnf(format string, args ...any) { c.warn(c.emit, advice.Textf(format, args...)) }

// Alertf is Warnf for what must be seen even under --quiet.
func (c *Console) Alertf(format string, args ...any) { c.warn(c.write, advice.Textf(format, args...)) }

func (c *Console) warn(output func(stream, []byte), text advice.Text) {
	text = c.Dialect.Respell(text)
	c.mu.Lock()
	defer c.mu.Unlock()
	complete(text, c.Complete)
	if c.replanning.Load() && slices.Contains(c.document.Warnings, text.String()) {
		return
	}
	c.document.Warnings = append(c.document.Warnings, text.String())
	output(c.messages(), c.render(c.messages(), c.message(Caution, c.Dialect.Warning, text)))
}

func (c *Console) message(style Style, label string, text advice.Text) Func {
	return func(p *Page) {
		p.Terminal = p.Terminal && !c.Dialect.Transcript
		p.Labelledf(style, label, "%s", text)
	}
}

func complete(text advice.Text, with func(advice.Command) advice.Command) {
	for i, part := range text {
		if with != nil && part.Command.Name != "" {
			text[i].Command = with(part.Command).Spelled()
		}
	}
}
