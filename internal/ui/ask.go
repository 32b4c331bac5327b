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
	// Classic is redis-cli's prompt. Where it has none, the classic spelling
	// does not ask.
	Classic string
	// Required asks even without a terminal, by reading "yes" from stdin.
	Required bool
}

// Interactive reports whether a person is there to answer.
func (c *Console) Interactive() bool {
	_, ok := c.terminal()
	return ok && !c.Classic
}

func (c *Console) terminal() (prompter, bool) {
	in, inOK := c.stdin.(*os.File)
	out, outOK := c.stderr.Writer.(*os.File)
	if !inOK || !outOK || !term.IsTerminal(int(in.Fd())) || c.stderr.width == 0 {
		return prompter{}, false
	}
	return prompter{in, out}, true
}

// Confirm returns nil if the user agrees, or if there is no need to ask.
func (c *Console) Confirm(ctx context.Context, q Question) error {
	prompt := q.Text + " Type yes to go on: "
	switch {
	case c.Classic && q.Classic == "", !c.Classic && !c.Interactive() && !q.Required:
		return nil
	case c.Classic:
		prompt = q.Classic
	case c.Interactive():
		c.revealPlan()
		if c.isLive(c.stderr) {
			terminal, _ := c.terminal()
			return verdict(terminal.confirm(ctx, q.Text))
		}
	}
	answer, err := c.ReadLine(ctx, prompt)
	if errors.Is(err, ErrNoAnswer) {
		return fmt.Errorf("%w, so nothing was changed; pass %s to agree in advance", err, c.choose("--yes", "--cluster-yes (for fix, --yes)"))
	}
	return verdict(strings.EqualFold(answer, "yes") || c.Classic && strings.HasPrefix(answer, "yes"), err)
}

func verdict(agreed bool, err error) error {
	if err == nil && !agreed {
		return ErrDeclined
	}
	return err
}

// revealPlan keeps a person from agreeing to a plan that went elsewhere.
func (c *Console) revealPlan() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.document.Plan != nil && (c.JSON || c.Quiet || c.stdout.width == 0) {
		c.write(c.stderr, c.render(c.stderr, c.document.Plan))
	}
}

// ReadLine prints a prompt and reads one line from stdin, terminal or not.
func (c *Console) ReadLine(ctx context.Context, prompt string) (string, error) {
	_, typed := c.terminal()
	say := func(text string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if typed {
			c.write(c.side(), []byte(text))
		} else {
			c.emit(c.side(), []byte(text))
		}
	}
	say(prompt)
	if !typed {
		defer say("\n") // nothing echoes the answer's own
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
	fmt.Fprint(c.side(), prompt)
	defer fmt.Fprintln(c.side())
	password, err := restoring(ctx, in, func() ([]byte, error) { return term.ReadPassword(int(in.Fd())) })
	return string(password), err
}

// Input asks a person for a text until valid accepts it. See [Console.Interactive].
func (c *Console) Input(ctx context.Context, question string, valid func(string) error) (string, error) {
	terminal, _ := c.terminal()
	return terminal.input(ctx, question, valid)
}

// Pick asks a person for one of the options. See [Console.Interactive].
func (c *Console) Pick(ctx context.Context, question string, options []string) (int, error) {
	terminal, _ := c.terminal()
	return terminal.pick(ctx, question, options)
}

// PickSeveral asks a person for at least one of the options. See [Console.Interactive].
func (c *Console) PickSeveral(ctx context.Context, question string, options []string) ([]int, error) {
	terminal, _ := c.terminal()
	return terminal.pickSeveral(ctx, question, options)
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

// restoring leaves the terminal as it was, even if the read is abandoned.
func restoring[Answer any](ctx context.Context, in *os.File, read func() (Answer, error)) (Answer, error) {
	if state, err := term.GetState(int(in.Fd())); err == nil {
		defer term.Restore(int(in.Fd()), state) //nolint:errcheck // nothing more can be done for the terminal
	}
	return untilDone(ctx, read)
}
