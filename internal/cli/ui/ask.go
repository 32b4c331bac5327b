package ui

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"
)

// A pipe that stays open and silent must not hang a script for good.
const pipedAnswerTimeout = 5 * time.Minute

var (
	// ErrDeclined means that the user did not agree.
	ErrDeclined = errors.New("declined; nothing was changed")
	// ErrNoAnswer means that input ended where an answer was needed.
	ErrNoAnswer = errors.New("input ended with no answer")
	// ErrInterrupted means Ctrl-C or a signal.
	ErrInterrupted = errors.New("interrupted")
)

// Question asks for consent to a plan.
type Question struct {
	Text string // such as "Move these slots?"
	// Classic holds redis-cli's prompts, which may be none.
	Classic []string
	// Required asks even without a terminal, by reading "yes" from stdin.
	Required bool
}

// Interactive reports whether a person is there to answer.
func (c *Console) Interactive() bool { return c.HasTerminal() && !c.Classic }

// HasTerminal reports whether both stdin and stderr are terminals.
func (c *Console) HasTerminal() bool {
	in, ok := c.stdin.(*os.File)
	return ok && term.IsTerminal(int(in.Fd())) && c.stderr.width > 0
}

// Confirm returns nil if the user agrees, or if there is no need to ask.
func (c *Console) Confirm(ctx context.Context, q Question) error {
	switch {
	case c.Classic:
		for _, prompt := range q.Classic {
			if err := c.readYes(ctx, prompt); err != nil {
				return err
			}
		}
		return nil
	case c.Interactive():
		c.revealPlan()
		if c.isLive(c.stderr) {
			return consentError(c.askYesOrNo(ctx, q.Text))
		}
	case !q.Required:
		return nil
	}
	return c.readYes(ctx, q.Text+" Type yes to go on: ")
}

func (c *Console) readYes(ctx context.Context, prompt string) error {
	answer, err := c.ReadLine(ctx, prompt)
	if errors.Is(err, ErrNoAnswer) {
		return fmt.Errorf("%w, so nothing was changed; pass %s to agree in advance", err, c.bySpelling("--yes", "--cluster-yes (for fix, --yes)"))
	}
	return consentError(strings.EqualFold(answer, "yes") || c.Classic && strings.HasPrefix(answer, "yes"), err)
}

func consentError(agreed bool, err error) error {
	if err == nil && !agreed {
		return ErrDeclined
	}
	return err
}

// revealPlan shows the plan on stderr if stdout has not shown it on the terminal, so that
// nobody agrees to a plan unseen.
func (c *Console) revealPlan() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.document.Plan != nil && (c.JSON || c.Quiet || c.stdout.width == 0) {
		c.write(c.stderr, c.render(c.stderr, c.document.Plan))
	}
}

// ReadLine prints a prompt and reads one line from stdin, terminal or not.
func (c *Console) ReadLine(ctx context.Context, prompt string) (string, error) {
	return c.readLine(ctx, c.messages(), prompt)
}

func (c *Console) readLine(ctx context.Context, to stream, prompt string) (string, error) {
	c.beforePrompt()
	typed := c.HasTerminal()
	say := func(text string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if typed {
			c.write(to, []byte(text))
		} else {
			c.emit(to, []byte(text))
		}
	}
	say(prompt)
	if !typed {
		defer say("\n") // piped input echoes no newline
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, pipedAnswerTimeout, ErrNoAnswer)
		defer cancel()
	}
	line, err := untilDone(ctx, func() (string, error) { return c.lines.ReadString('\n') })
	if errors.Is(err, io.EOF) {
		if line == "" {
			return "", ErrNoAnswer
		}
		err = nil
	}
	return strings.TrimRight(strings.TrimPrefix(line, "\ufeff"), "\r\n"), err
}

func (c *Console) beforePrompt() {
	if c.BeforePrompt != nil {
		c.BeforePrompt()
	}
}

// ReadAll returns what is left of stdin.
func (c *Console) ReadAll(ctx context.Context) ([]byte, error) {
	return untilDone(ctx, func() ([]byte, error) { return io.ReadAll(c.lines) })
}

// ReadPassword is ReadLine without an echo.
func (c *Console) ReadPassword(ctx context.Context, prompt string) (string, error) {
	in, ok := c.stdin.(*os.File)
	if !ok || !term.IsTerminal(int(in.Fd())) {
		return c.ReadLine(ctx, prompt)
	}
	c.beforePrompt()
	fmt.Fprint(c.messages(), prompt)
	defer fmt.Fprintln(c.messages())
	password, err := restoringTerminal(ctx, in, func() ([]byte, error) { return term.ReadPassword(int(in.Fd())) })
	return string(password), err
}

// untilDone abandons a read when ctx ends, since nothing can interrupt it.
func untilDone[Answer any](ctx context.Context, read func() (Answer, error)) (Answer, error) {
	type outcome struct {
		answer Answer
		err    error
	}
	done := make(chan outcome, 1)
	go func() {
		answer, err := read()
		done <- outcome{answer, err}
	}()
	select {
	case o := <-done:
		return o.answer, o.err
	case <-ctx.Done():
		var none Answer
		return none, context.Cause(ctx)
	}
}

// restoringTerminal leaves the terminal as it was, even if the read is abandoned.
func restoringTerminal[Answer any](ctx context.Context, in *os.File, read func() (Answer, error)) (Answer, error) {
	if state, err := term.GetState(int(in.Fd())); err == nil {
		defer term.Restore(int(in.Fd()), state) //nolint:errcheck // nothing more can be done for the terminal
	}
	return untilDone(ctx, read)
}
