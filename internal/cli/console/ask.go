package console

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/AlecAivazis/survey/v2"
	"github.com/AlecAivazis/survey/v2/terminal"
	"golang.org/x/term"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

const (
	// A pipe that stays open and silent must not hang a script for ever.
	pipedAnswerTimeout = 5 * time.Minute
	maxAnswer          = 64 << 10
	pickRows           = 12
)

var (
	// ErrDeclined means that the user did not agree.
	ErrDeclined = errors.New("declined; nothing was changed")
	// ErrNoAnswer means that input ended where an answer was needed.
	ErrNoAnswer = errors.New("input ended with no answer")
	// ErrInterrupted means Ctrl-C or a signal.
	ErrInterrupted = errors.New("interrupted")

	errLongAnswer = fmt.Errorf("the answer is longer than %s", phrase.Bytes(maxAnswer))
)

// Question asks for consent to a plan.
type Question struct {
	Text string // such as "Move these slots?"
	// Required asks even without a terminal, by reading "yes" from stdin.
	Required bool
}

// Interactive reports whether a person is there to answer rcm's own questions.
func (c *Console) Interactive() bool { return c.HasTerminal() && c.Dialect.Confirm == nil }

// HasTerminal reports whether both stdin and stderr are terminals.
func (c *Console) HasTerminal() bool { return c.keyboard() != nil && c.stderr.width > 0 }

func (c *Console) keyboard() *os.File {
	if in, ok := c.stdin.(*os.File); ok && term.IsTerminal(int(in.Fd())) {
		return in
	}
	return nil
}

// Confirm returns nil if the user agrees to the latest plan, or if there is no need to ask.
func (c *Console) Confirm(ctx context.Context, q Question) error {
	switch {
	case c.Dialect.Confirm != nil:
		return c.Dialect.Confirm(ctx, c.plan)
	case c.Interactive():
		c.revealPlan()
		if c.isLive(c.stderr) {
			return consentError(ask[bool](ctx, c, &survey.Confirm{Message: q.Text})) // no by default, since survey takes Ctrl-D for Enter
		}
	case !q.Required:
		return nil
	}
	answer, err := c.Ask(ctx, q.Text+" Type yes to go on: ")
	if errors.Is(err, ErrNoAnswer) {
		return fmt.Errorf("%w, so nothing was changed; pass --yes to agree in advance", err)
	}
	return consentError(strings.EqualFold(answer, "yes"), err)
}

// ConfirmRisks is [Console.Confirm] for a plan with risks, which only a yes typed at a terminal accepts.
func (c *Console) ConfirmRisks(ctx context.Context, question string, risks []risk.Risk) error {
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
	answer, err := c.Ask(ctx, strings.TrimSpace(fmt.Sprintf("%s Type yes to accept %s:", question, these))+" ")
	return consentError(strings.EqualFold(answer, "yes"), err)
}

func consentError(agreed bool, err error) error {
	if err == nil && !agreed {
		return ErrDeclined
	}
	return err
}

// revealPlan shows the plan on stderr unless the terminal has it already, so that nobody agrees to a plan unseen.
func (c *Console) revealPlan() {
	if c.plan != nil && (c.JSON || c.Quiet || c.stdout.width == 0) {
		c.Insist(c.plan)
	}
}

// Insist shows what a question is about on stderr, whatever the mode.
func (c *Console) Insist(view View) { c.say(c.write, c.stderr, view) }

// Ask prints a prompt on stderr and reads one line from stdin, terminal or not.
func (c *Console) Ask(ctx context.Context, prompt string) (string, error) {
	return c.readLine(ctx, c.stderr, prompt)
}

// ReadLine is Ask with the prompt among the messages.
func (c *Console) ReadLine(ctx context.Context, prompt string) (string, error) {
	return c.readLine(ctx, c.messages(), prompt)
}

func (c *Console) readLine(ctx context.Context, to stream, prompt string) (string, error) {
	c.BeforePrompt()
	output := c.write
	if !c.HasTerminal() {
		output = c.emit
		defer c.say(output, to, Func((*Page).Break)) // piped input echoes no newline
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, pipedAnswerTimeout, ErrNoAnswer)
		defer cancel()
	}
	c.say(output, to, Func(func(p *Page) { p.Write(Plain, prompt) }))
	line, err := poll.Read(ctx, func() ([]byte, error) { return c.lines.ReadSlice('\n') })
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return "", errLongAnswer
	case errors.Is(err, io.EOF) && len(line) == 0:
		return "", ErrNoAnswer
	case err != nil && !errors.Is(err, io.EOF):
		return "", err
	}
	return strings.TrimRight(strings.TrimPrefix(string(line), "\ufeff"), "\r\n"), nil
}

// ReadAll returns what is left of stdin, unless that is more than limit bytes.
func (c *Console) ReadAll(ctx context.Context, limit int64) ([]byte, error) {
	text, err := poll.Read(ctx, func() ([]byte, error) { return io.ReadAll(io.LimitReader(c.lines, limit+1)) })
	if int64(len(text)) > limit {
		return nil, fmt.Errorf("the input is longer than %s", phrase.Bytes(limit))
	}
	return text, err
}

// ReadPassword is ReadLine without an echo.
func (c *Console) ReadPassword(ctx context.Context, prompt string) (string, error) {
	in := c.keyboard()
	if in == nil {
		return c.ReadLine(ctx, prompt)
	}
	c.BeforePrompt()
	fmt.Fprint(c.messages(), prompt)
	defer fmt.Fprintln(c.messages())
	// The terminal bounds the line.
	password, err := restoringTerminal(ctx, in, func() ([]byte, error) { return term.ReadPassword(int(in.Fd())) })
	return string(password), err
}

// restoringTerminal leaves the terminal as it was, even if the read is abandoned.
func restoringTerminal[Answer any](ctx context.Context, in *os.File, read func() (Answer, error)) (Answer, error) {
	if state, err := term.GetState(int(in.Fd())); err == nil {
		defer term.Restore(int(in.Fd()), state) //nolint:errcheck // nothing more can be done for the terminal
	}
	return poll.Read(ctx, read)
}

// Input asks a person for a text until valid accepts it. See [Console.Interactive].
func (c *Console) Input(ctx context.Context, question string, valid func(string) error) (string, error) {
	return ask[string](ctx, c, &survey.Input{Message: question},
		survey.WithValidator(func(answer any) error { return valid(fmt.Sprint(answer)) }))
}

// Pick asks a person for one of the options. See [Console.Interactive].
func (c *Console) Pick(ctx context.Context, question string, options []string) (int, error) {
	return ask[int](ctx, c, &survey.Select{Message: question, Options: list.Map(options, phrase.Escape), PageSize: pickRows})
}

// PickSeveral asks a person for at least one of the options. See [Console.Interactive].
func (c *Console) PickSeveral(ctx context.Context, question string, options []string) ([]int, error) {
	return ask[[]int](ctx, c, &survey.MultiSelect{Message: question, Options: list.Map(options, phrase.Escape), PageSize: pickRows},
		survey.WithValidator(func(answer any) error {
			if survey.MinItems(1)(answer) != nil {
				return errors.New("mark at least one with the space bar, and then press Enter")
			}
			return nil
		}))
}

// ask is the only caller of the survey library, which is unmaintained and must be given a terminal, never a pipe.
func ask[Answer any](ctx context.Context, c *Console, prompt survey.Prompt, options ...survey.AskOpt) (Answer, error) {
	c.BeforePrompt()
	in := c.keyboard()
	out, _ := c.stderr.Writer.(*os.File)
	survey.ErrorTemplate = `{{color .Icon.Format}}{{.Icon.Text}} {{.Error.Error}}{{color "reset"}}` + "\n"
	answer, err := restoringTerminal(ctx, in, func() (Answer, error) {
		var answer Answer
		err := survey.AskOne(prompt, &answer, append(options, survey.WithStdio(&boundedKeyboard{file: in}, out, out))...)
		return answer, err
	})
	if err != nil {
		fmt.Fprint(out, "\x1b[?25h\n") // a list hides the cursor
	}
	switch {
	case errors.Is(err, terminal.InterruptErr):
		err = ErrInterrupted
	case errors.Is(err, io.EOF):
		err = ErrNoAnswer
	}
	return answer, err
}

// boundedKeyboard fails after [maxAnswer] bytes, since survey would keep any number.
type boundedKeyboard struct {
	file *os.File
	read int
}

func (k *boundedKeyboard) Fd() uintptr { return k.file.Fd() }

func (k *boundedKeyboard) Read(buffer []byte) (int, error) {
	if k.read > maxAnswer {
		return 0, errLongAnswer
	}
	n, err := k.file.Read(buffer)
	k.read += n
	return n, err
}
