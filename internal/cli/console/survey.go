package console

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/AlecAivazis/survey/v2"
	"github.com/AlecAivazis/survey/v2/terminal"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

const pickRows = 12

// askYesOrNo defaults to no, because survey takes Ctrl-D for Enter.
func (c *Console) askYesOrNo(ctx context.Context, question string) (bool, error) {
	return ask[bool](ctx, c, &survey.Confirm{Message: question})
}

// Input asks a person for a text until valid accepts it. See [Console.Interactive].
func (c *Console) Input(ctx context.Context, question string, valid func(string) error) (string, error) {
	return ask[string](ctx, c, &survey.Input{Message: question},
		survey.WithValidator(func(answer any) error { return valid(fmt.Sprint(answer)) }))
}

// Pick asks a person for one of the options. See [Console.Interactive].
func (c *Console) Pick(ctx context.Context, question string, options []string) (int, error) {
	return ask[int](ctx, c, &survey.Select{Message: question, Options: escaped(options), PageSize: pickRows})
}

// PickSeveral asks a person for at least one of the options. See [Console.Interactive].
func (c *Console) PickSeveral(ctx context.Context, question string, options []string) ([]int, error) {
	return ask[[]int](ctx, c, &survey.MultiSelect{Message: question, Options: escaped(options), PageSize: pickRows},
		survey.WithValidator(func(answer any) error {
			if survey.MinItems(1)(answer) != nil {
				return errors.New("mark at least one with the space bar, and then press Enter")
			}
			return nil
		}))
}

// ask is the only caller of the survey library, which is unmaintained and must never be
// given a pipe. The console must have a terminal.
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

func escaped(options []string) (shown []string) {
	for _, option := range options {
		shown = append(shown, phrase.Escape(option))
	}
	return shown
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
