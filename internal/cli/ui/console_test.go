package ui

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/health/risk"
)

type pipedConsole struct {
	*Console
	out, err strings.Builder
}

func newPipedConsole(mode Mode, stdin io.Reader) *pipedConsole {
	c := &pipedConsole{}
	c.Console = NewConsole(stdin, &c.out, &c.err, func(string) string { return "" })
	c.Mode = mode
	return c
}

type twoWordings struct{ Text }

func (twoWordings) RenderClassic(p *Page) { p.Linef("[OK] result") }

func TestEachModeUsesTheRightStream(t *testing.T) {
	failed := &Failure{Message: "broke", ClassicText: "[ERR] broke"}
	const messages = "note\nwarning: warn\nwarning: alert\n"
	const classic = "plan\n>>> note\n*** warn\n*** alert\n[OK] result\n"
	for name, c := range map[string]struct {
		mode           Mode
		failure        *Failure
		stdout, stderr string
	}{
		"plain":               {Mode{}, nil, "plan\nresult\n", messages},
		"verbose":             {Mode{Verbose: true}, nil, "plan\nresult\n", "detail\n" + messages},
		"failed":              {Mode{}, failed, "plan\nresult\n", messages + "rcm: broke\n"},
		"failure shown":       {Mode{}, &Failure{Message: "broke", Shown: true}, "plan\nresult\n", messages},
		"quiet":               {Mode{Quiet: true}, nil, "", "warning: alert\n"},
		"quiet failure":       {Mode{Quiet: true}, failed, "plan\nresult\n", "warning: alert\nnote\nwarning: warn\nrcm: broke\n"},
		"classic":             {Mode{Classic: true}, nil, classic, ""},
		"classic failure":     {Mode{Classic: true}, failed, classic + "[ERR] broke\n", ""},
		"classic usage error": {Mode{Classic: true}, &Failure{Message: "broke"}, classic, "rcm: broke\n"},
	} {
		console := newPipedConsole(c.mode, nil)
		console.Plan(Text{"plan"})
		console.Detailf("detail")
		console.Notef("note")
		console.Warnf("warn")
		console.Alertf("alert")
		console.Result(twoWordings{Text{"result"}})
		if err := console.Finish("test", false, c.failure); err != nil {
			t.Error(err)
		}
		expectText(t, name+": stdout", console.out.String(), c.stdout)
		expectText(t, name+": stderr", console.err.String(), c.stderr)
	}
}

func TestJSONIsOneDocumentInEveryMode(t *testing.T) {
	for _, mode := range []Mode{{JSON: true}, {JSON: true, Quiet: true}, {JSON: true, Classic: true}} {
		console := newPipedConsole(mode, nil)
		console.Show(Text{"aside"})
		console.Plan(FixPlan{Steps: []FixStep{}, Obstacles: []string{}})
		console.Risks([]risk.Risk{{Code: "no-room", Flag: risk.Eviction, Message: "a < b"}}, nil)
		console.Warnf("warn")
		var got map[string]any
		err := console.Finish("fix", true, &Failure{Code: "failed", Message: "broke", ClassicText: "[ERR] broke"})
		if err = errors.Join(err, json.Unmarshal([]byte(console.out.String()), &got)); err != nil {
			t.Fatalf("%+v: %v\n%s", mode, err, &console.out)
		}
		want := map[string]any{
			"ok": false, "command": "fix", "dry_run": true, "warnings": []any{"warn"},
			"plan": map[string]any{
				"steps": []any{}, "obstacles": []any{},
				"risks": []any{map[string]any{"code": "no-room", "message": "a < b", "flag": "--allow-eviction", "accepted": false}},
			},
			"error": map[string]any{"code": "failed", "message": "broke"},
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%+v: %s", mode, diff)
		}
	}
}

func TestAClosedStdoutFailsOnlyAtTheEnd(t *testing.T) {
	reader, stdout := io.Pipe()
	_ = reader.Close()
	console := NewConsole(nil, stdout, io.Discard, func(string) string { return "" })
	console.Result(Text{"result"})
	if err := console.Finish("info", false, nil); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

func TestConfirmWithoutATerminal(t *testing.T) {
	required, optional := Question{Text: "Go?", Classic: []string{"Sure? "}, Required: true}, Question{Text: "Go?"}
	for _, c := range []struct {
		classic  bool
		question Question
		input    string
		want     error
	}{
		{false, optional, "no\n", nil},
		{false, required, "yes", nil},
		{false, required, "\ufeffYES\r\n", nil},
		{false, required, "yesterday\n", ErrDeclined},
		{false, required, "y\n", ErrDeclined},
		{false, required, "\nyes\n", ErrDeclined},
		{false, required, "", ErrNoAnswer},
		{true, Question{Required: true}, "no\n", nil},
		{true, required, "yes please\n", nil},
		{true, required, "no\n", ErrDeclined},
		{true, required, "", ErrNoAnswer},
	} {
		err := newPipedConsole(Mode{Classic: c.classic}, strings.NewReader(c.input)).Confirm(t.Context(), c.question)
		if !errors.Is(err, c.want) || errors.Is(err, ErrNoAnswer) && !strings.Contains(err.Error(), "--yes") {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestPipedAnswersAreReadALineAtATime(t *testing.T) {
	console := newPipedConsole(Mode{Classic: true}, strings.NewReader("10\r\n\nall"))
	for _, want := range []string{"10", "", "all"} {
		if got, err := console.ReadLine(t.Context(), "? "); got != want || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	if _, err := console.ReadLine(t.Context(), "? "); !errors.Is(err, ErrNoAnswer) {
		t.Errorf("at the end of input: %v", err)
	}
	expectText(t, "the prompts", console.out.String(), strings.Repeat("? \n", 4))
}

func TestAnInterruptEndsAPrompt(t *testing.T) {
	stdin, silent := io.Pipe()
	defer silent.Close()
	ctx, interrupt := context.WithCancelCause(t.Context())
	interrupt(ErrInterrupted)
	if err := newPipedConsole(Mode{}, stdin).Confirm(ctx, Question{Required: true}); !errors.Is(err, ErrInterrupted) {
		t.Errorf("got %v", err)
	}
}
