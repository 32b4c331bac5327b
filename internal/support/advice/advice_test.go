package advice_test

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

// outline shows the commands of a text in braces, and its line breaks as bars.
func outline(text advice.Text) string {
	var shown strings.Builder
	for _, part := range text {
		switch {
		case part.Break:
			shown.WriteString("|")
		case part.Command.IsZero():
			shown.WriteString(part.Prose)
		default:
			shown.WriteString("{" + part.Command.String() + "}")
		}
	}
	return shown.String()
}

func TestCommandsAndLinesSurviveWrapping(t *testing.T) {
	entry := cluster.Address{Host: "a", Port: 1}
	fix, search := advice.Run("fix", entry), advice.Run("fix", entry, "--search-multiple-owners")
	cause := errors.New("a server said\nrun: rcm fix b:2")
	advised := advice.Errorf("%w; run: %s; or: %s", cause, fix, search)
	const want = "a server said\nrun: rcm fix b:2; run: {rcm fix a:1}; or: {rcm fix a:1 --search-multiple-owners}"
	for want, err := range map[string]error{
		want:                         advised,
		"first: " + want + ", twice": fmt.Errorf("first: %w, twice", advised),
		"all: " + want + "|other":    fmt.Errorf("all: %w", errors.Join(advised, errors.New("other"))),
		"list:|  " + want:            advice.List("list:", []error{advised}).Err(advised),
	} {
		if got := advice.Of(err); outline(got) != want || got.String() != err.Error() || !errors.Is(err, cause) {
			t.Errorf("%q became %q; want %q", err, outline(got), want)
		}
	}
}

func TestAShellReadsEachWordBack(t *testing.T) {
	word := rapid.StringOfN(rapid.RuneFrom([]rune("a #~$()`'\"\\;*!=[]{},\n\t\x1b\u00a0é")), 0, 8, -1)
	rapid.Check(t, func(r *rapid.T) {
		words := append(rapid.SliceOfN(word, 1, 20).Draw(r, "words"), "\xff")
		line := advice.Command{Program: "printf", Args: append([]string{`%s\0`}, words...)}.String()
		output, err := exec.CommandContext(t.Context(), "bash", "-c", line).Output()
		if err != nil || string(output) != strings.Join(words, "\x00")+"\x00" || strings.ContainsAny(line, "\n\t\x1b\u00a0") {
			r.Fatalf("%s printed %q, %v", line, output, err)
		}
	})
}
