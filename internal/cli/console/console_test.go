package console

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
)

type pipedConsole struct {
	*Console
	out, err strings.Builder
}

func newPipedConsole(mode Mode, stdin io.Reader) *pipedConsole {
	c := &pipedConsole{}
	c.Console = New(stdin, &c.out, &c.err, func(string) string { return "" })
	c.Mode = mode
	return c
}

func line(text string) Func { return func(p *Page) { p.Linef("%s", text) } }

func TestEachModeUsesTheRightStream(t *testing.T) {
	failed := &Failure{Message: advice.Textf("broke")}
	const messages = "note\nwarning: warn\nwarning: alert\n"
	const transcript = "plan\nnote\nwarning: warn\nwarning: alert\nresult\n"
	for name, c := range map[string]struct {
		mode           Mode
		transcript     bool
		failure        *Failure
		stdout, stderr string
	}{
		"plain":              {Mode{}, false, nil, "plan\nresult\n", messages},
		"verbose":            {Mode{Verbose: true}, false, nil, "plan\nresult\n", "detail\n" + messages},
		"failed":             {Mode{}, false, failed, "plan\nresult\n", messages + "rcm: broke\n"},
		"failure shown":      {Mode{}, false, &Failure{Message: failed.Message, Shown: true}, "plan\nresult\n", messages},
		"quiet":              {Mode{Quiet: true}, false, nil, "", "warning: alert\n"},
		"quiet failure":      {Mode{Quiet: true}, false, failed, "plan\nresult\n", "warning: alert\nnote\nwarning: warn\nrcm: broke\n"},
		"transcript":         {Mode{}, true, nil, transcript, ""},
		"transcript failure": {Mode{}, true, &Failure{Message: failed.Message, Transcript: advice.Textf("[ERR] broke")}, transcript + "[ERR] broke\n", ""},
		"transcript misuse":  {Mode{}, true, failed, transcript, "rcm: broke\n"},
	} {
		console := newPipedConsole(c.mode, nil)
		console.Dialect.Transcript = c.transcript
		console.Plan(line("plan"))
		console.Detailf("detail")
		console.Notef("note")
		console.Warnf("warn")
		console.Alertf("alert")
		console.Result(line("result"))
		if err := console.Finish("test", c.failure); err != nil {
			t.Error(err)
		}
		expectText(t, name+": stdout", console.out.String(), c.stdout)
		expectText(t, name+": stderr", console.err.String(), c.stderr)
	}
}

type stepsView struct {
	Func  `json:"-"`
	Steps []advice.Text `json:"steps"`
}

func (v stepsView) Advice() []advice.Text { return v.Steps }

func TestJSONIsOneDocumentInEveryMode(t *testing.T) {
	fix := advice.Command{Name: "fix", Cluster: "a:1"}
	for _, mode := range []struct{ quiet, transcript bool }{{}, {quiet: true}, {transcript: true}} {
		console := newPipedConsole(Mode{JSON: true, DryRun: true, Quiet: mode.quiet}, nil)
		console.Dialect.Transcript = mode.transcript
		console.Complete = func(c advice.Command) advice.Command {
			c.Args = append(c.Args, "--tls")
			return c
		}
		console.Show(line("aside"))
		console.Plan(stepsView{Steps: []advice.Text{fix.Text()}})
		console.Risks([]risk.Risk{{Code: "no-room", Flag: risk.Eviction, Message: "a < b"}}, nil)
		console.Warnf("run: %s", fix)
		var got map[string]any
		err := console.Finish("fix", &Failure{Code: "failed", Message: advice.Textf("broke; run: %s", fix), Transcript: advice.Textf("[ERR] broke")})
		if err = errors.Join(err, json.Unmarshal([]byte(console.out.String()), &got)); err != nil {
			t.Fatalf("%+v: %v\n%s", mode, err, &console.out)
		}
		want := map[string]any{
			"ok": false, "command": "fix", "dry_run": true, "warnings": []any{"run: rcm fix a:1 --tls"},
			"plan": map[string]any{
				"steps": []any{"rcm fix a:1 --tls"},
				"risks": []any{map[string]any{"code": "no-room", "message": "a < b", "flag": "--allow-eviction", "accepted": false}},
			},
			"error": map[string]any{"code": "failed", "message": "broke; run: rcm fix a:1 --tls"},
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%+v: %s", mode, diff)
		}
	}
}

func TestAClosedStdoutFailsOnlyAtTheEnd(t *testing.T) {
	reader, stdout := io.Pipe()
	_ = reader.Close()
	console := New(nil, stdout, io.Discard, func(string) string { return "" })
	console.Result(line("result"))
	if err := console.Finish("info", nil); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

func TestConfirmWithoutATerminal(t *testing.T) {
	required, optional := Question{Text: "Go?", Required: true}, Question{Text: "Go?"}
	for _, c := range []struct {
		question Question
		input    string
		want     error
	}{
		{optional, "no\n", nil},
		{required, "yes", nil},
		{required, "\ufeffYES\r\n", nil},
		{required, "yesterday\n", ErrDeclined},
		{required, "y\n", ErrDeclined},
		{required, "\nyes\n", ErrDeclined},
		{required, "", ErrNoAnswer},
	} {
		err := newPipedConsole(Mode{}, strings.NewReader(c.input)).Confirm(t.Context(), c.question)
		if !errors.Is(err, c.want) || errors.Is(err, ErrNoAnswer) && !strings.Contains(err.Error(), "--yes") {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestPipedAnswersAreReadALineAtATime(t *testing.T) {
	console := newPipedConsole(Mode{}, strings.NewReader("10\r\n\nall"))
	console.Dialect.Transcript = true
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

func TestInputHasLimits(t *testing.T) {
	longest := strings.Repeat("x", maxAnswer)
	console := newPipedConsole(Mode{}, io.MultiReader(strings.NewReader(longest+"\r\n"), endless{}))
	if got, err := console.ReadPassword(t.Context(), "? "); got != longest || err != nil {
		t.Errorf("the longest answer: got %d bytes, %v", len(got), err)
	}
	if _, err := console.ReadPassword(t.Context(), "? "); !errors.Is(err, errLongAnswer) {
		t.Errorf("an endless answer: got %v", err)
	}
	if _, err := console.ReadAll(t.Context(), 1<<20); err == nil || !strings.Contains(err.Error(), "longer than 1.0 MiB") {
		t.Errorf("endless input: got %v", err)
	}
}

type endless struct{}

func (endless) Read(buffer []byte) (int, error) {
	clear(buffer)
	return len(buffer), nil
}

func TestASilentPipeEndsAQuestion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stdin, silent := io.Pipe()
		defer silent.Close()
		start := time.Now()
		if _, err := newPipedConsole(Mode{}, stdin).Ask(t.Context(), "? "); !errors.Is(err, ErrNoAnswer) || time.Since(start) != pipedAnswerTimeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}
