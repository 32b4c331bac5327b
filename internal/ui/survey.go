package ui

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/AlecAivazis/survey/v2"
	"github.com/AlecAivazis/survey/v2/terminal"
)

const pickRows = 12

// prompter asks questions on a terminal. It is the only user of survey, which
// is unmaintained and must never be given a pipe.
type prompter struct{ in, out *os.File }

// confirm defaults to no, because survey takes Ctrl-D for Enter.
func (p prompter) confirm(ctx context.Context, question string) (bool, error) {
	return ask[bool](ctx, p, &survey.Confirm{Message: question})
}

func (p prompter) input(ctx context.Context, question string, valid func(string) error) (string, error) {
	return ask[string](ctx, p, &survey.Input{Message: question},
		survey.WithValidator(func(answer any) error { return valid(fmt.Sprint(answer)) }))
}

func (p prompter) pick(ctx context.Context, question string, options []string) (int, error) {
	return ask[int](ctx, p, &survey.Select{Message: question, Options: options, PageSize: pickRows})
}

func (p prompter) pickSeveral(ctx context.Context, question string, options []string) ([]int, error) {
	return ask[[]int](ctx, p, &survey.MultiSelect{Message: question, Options: options, PageSize: pickRows},
		survey.WithValidator(survey.MinItems(1)))
}

func ask[Answer any](ctx context.Context, p prompter, prompt survey.Prompt, options ...survey.AskOpt) (Answer, error) {
	answer, err := restoring(ctx, p.in, func() (Answer, error) {
		var answer Answer
		err := survey.AskOne(prompt, &answer, append(options, survey.WithStdio(p.in, p.out, p.out))...)
		return answer, err
	})
	if err != nil {
		fmt.Fprint(p.out, "\x1b[?25h\n") // a list hides the cursor
	}
	switch {
	case errors.Is(err, terminal.InterruptErr):
		err = ErrInterrupted
	case errors.Is(err, io.EOF):
		err = ErrNoAnswer
	}
	return answer, err
}
