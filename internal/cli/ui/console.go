// Package ui is everything that a user sees: views of plans and results,
// progress, prompts and JSON. Results go to stdout and the rest to stderr.
package ui

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/term"

	"github.com/rcm-cli/rcm/internal/health/risk"
)

// View is a plan or a result. It is also what --json prints, so its JSON fields must stay
// compatible.
type View interface{ Render(*Page) }

// ClassicView is a view that has redis-cli's wording too.
type ClassicView interface {
	View
	RenderClassic(*Page)
}

// Mode is the user's choice of output.
type Mode struct {
	JSON    bool
	Quiet   bool // nothing is printed unless the command fails
	Verbose bool
	// Classic follows redis-cli: its wording, its questions, and all but some
	// errors on stdout.
	Classic bool
}

// Console writes to the user and reads their answers. Writing is safe for
// concurrent use. Write errors surface in [Console.Finish], so that a closed
// pipe never stops a change half-way.
type Console struct {
	Mode
	// BeforePrompt, if set, is called before each wait for an answer.
	BeforePrompt func()
	// Reword, if set, changes prose before it is shown.
	Reword func(string) string

	stdin          io.Reader
	lines          *bufio.Reader
	stdout, stderr stream
	getenv         func(string) string
	task           *Progress // of the operation that is being reported

	mu         sync.Mutex
	withheld   []func() // what Quiet would have printed
	replanning bool
	live       io.Writer
	writeErr   error
	document   document
	risks      []risk.Risk // of the plan
	consent    *risk.Consent
}

type stream struct {
	io.Writer
	width int // 0 unless it is a terminal
}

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
	Code    string `json:"code"`
	Message string `json:"message"`
	// Findings are the health problems for which a change was refused.
	Findings []Finding `json:"findings,omitempty"`
	// Risks are those for which a change was refused.
	Risks []Risk `json:"risks,omitempty"`
	// Lock is the holder of the lock for which a change was refused.
	Lock *Lock `json:"lock,omitempty"`

	Shown bool `json:"-"` // the result has reported this failure already
	// ClassicText replaces Message in the classic spelling, and goes to stdout.
	ClassicText string `json:"-"`
}

// NewConsole returns a console in the default mode.
func NewConsole(stdin io.Reader, stdout, stderr io.Writer, getenv func(string) string) *Console {
	return &Console{
		stdin: stdin, lines: bufio.NewReader(stdin), getenv: getenv,
		stdout: newStream(stdout), stderr: newStream(stderr),
		document: document{Warnings: []string{}},
	}
}

func newStream(w io.Writer) stream {
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		width, _, _ := term.GetSize(int(file.Fd()))
		return stream{w, cmp.Or(max(width, 0), defaultWidth)}
	}
	return stream{Writer: w}
}

// Plan shows what a command is about to do.
func (c *Console) Plan(view View) { c.show(view, &c.document.Plan) }

// Result shows what a command found or did.
func (c *Console) Result(view View) { c.show(view, &c.document.Result) }

// Show prints a view that has no place in the JSON document.
func (c *Console) Show(view View) { c.show(view, new(View)) }

// Replan runs a function that repeats views and warnings, and shows only the new warnings.
func (c *Console) Replan(plan func()) {
	set := func(replanning bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.replanning = replanning
	}
	set(true)
	defer set(false)
	plan()
}

func (c *Console) show(view View, field *View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if *field = view; !c.JSON && !c.replanning {
		c.emit(c.stdout, c.render(c.stdout, view))
	}
}

func (c *Console) render(to stream, view View) []byte {
	page := c.page(to)
	if classic, ok := view.(ClassicView); ok && c.Classic {
		classic.RenderClassic(page)
	} else {
		view.Render(page)
	}
	return page.text.Bytes()
}

func (c *Console) page(to stream) *Page {
	return &Page{Width: cmp.Or(to.width, defaultWidth), Verbose: c.Verbose, colour: c.isLive(to) && c.getenv("NO_COLOR") == "", wraps: to.width > 0, reword: c.Reword}
}

func (c *Console) isLive(to stream) bool { return to.width > 0 && c.getenv("TERM") != "dumb" }

// messages is the stream for everything but results.
func (c *Console) messages() stream {
	if c.Classic && !c.JSON {
		return c.stdout
	}
	return c.stderr
}

// Notef says what is happening.
func (c *Console) Notef(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.emit(c.messages(), c.paragraph(c.messages(), Plain, c.bySpelling("", ">>> "), fmt.Sprintf(format, args...)))
}

// ClassicNotef is Notef for a line that only redis-cli prints.
func (c *Console) ClassicNotef(format string, args ...any) {
	if c.Classic && !c.replanning {
		c.Notef(format, args...)
	}
}

// Trace writes a line to stderr, whatever the mode.
func (c *Console) Trace(line string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.write(c.stderr, []byte("trace: "+Escape(line)+"\n"))
}

// Flag returns the name of a flag that redis-cli has too, with the prefix of the current
// spelling.
func (c *Console) Flag(name string) string { return c.bySpelling("--", "--cluster-") + name }

// Detailf is Notef under --verbose.
func (c *Console) Detailf(format string, args ...any) {
	if c.Verbose {
		c.Notef(format, args...)
	}
}

// Warnf says what the user should know though the command goes on.
func (c *Console) Warnf(format string, args ...any) { c.warn(c.emit, fmt.Sprintf(format, args...)) }

// Alertf is Warnf for what must be seen even under --quiet.
func (c *Console) Alertf(format string, args ...any) { c.warn(c.write, fmt.Sprintf(format, args...)) }

func (c *Console) warn(say func(stream, []byte), text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.replanning && slices.Contains(c.document.Warnings, text) {
		return
	}
	c.document.Warnings = append(c.document.Warnings, text)
	say(c.messages(), c.paragraph(c.messages(), Caution, c.bySpelling("warning: ", "*** "), text))
}

func (c *Console) bySpelling(plain, classic string) string {
	if c.Classic {
		return classic
	}
	return plain
}

func (c *Console) paragraph(to stream, style Style, label, text string) []byte {
	page := c.page(to)
	page.wraps = page.wraps && !c.Classic
	page.Labelled(style, label, text)
	return page.text.Bytes()
}

func (c *Console) emit(to stream, text []byte) {
	if c.Quiet {
		c.withheld = append(c.withheld, func() { c.write(to, text) })
		return
	}
	c.write(to, text)
}

func (c *Console) write(to stream, text []byte) {
	target := to.Writer
	if c.live != nil && to.width > 0 { // above the progress bar, not through it
		target = c.live
	}
	if _, err := target.Write(text); err != nil && to == c.stdout && c.writeErr == nil {
		c.writeErr = fmt.Errorf("cannot write the result: %w", err)
	}
}

// Finish ends a command's output: with its failure, if any, and with the JSON document, if
// that was asked for. It returns an error if a write to stdout failed.
func (c *Console) Finish(command string, dryRun bool, failure *Failure) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if failure != nil {
		for _, write := range c.withheld {
			write()
		}
		c.withheld = nil
		switch {
		case failure.Shown:
		case c.Classic && !c.JSON && failure.ClassicText != "":
			c.write(c.stdout, c.paragraph(c.stdout, Bad, "", failure.ClassicText))
		default:
			c.write(c.stderr, c.paragraph(c.stderr, Bad, "rcm: ", failure.Message))
		}
	}
	if c.JSON {
		c.document.OK, c.document.Command, c.document.DryRun, c.document.Error = failure == nil, command, dryRun, failure
		if c.document.Plan != nil {
			c.document.Plan = planWithRisks{c.document.Plan, RisksOf(c.risks, c.consent)}
		}
		text, err := encodeJSON(c.document)
		if err != nil {
			return err
		}
		c.write(c.stdout, c.rewordJSON(text))
	}
	return c.writeErr
}

// Text is a view of lines that are printed as they are, for [Console.Show].
type Text []string

// Render implements [View].
func (t Text) Render(p *Page) { p.Linef("%s", strings.Join(t, "\n")) }
