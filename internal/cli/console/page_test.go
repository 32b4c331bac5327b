package console

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/support/advice"
)

func expectText(t *testing.T, name, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n%s\nwant:\n%s", name, got, want)
	}
}

func TestNothingSteersATerminalOrStartsALine(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text := rapid.String().Draw(t, "text") + "\n" + string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes"))
		page := &Page{}
		page.Linef("%s", text)
		page.Labelled(Plain, text, text)
		page.Prosef("%v", fmt.Errorf("wrapped: %w", errors.New(text)))
		page.Table([]Column{{Title: "TEXT"}}, [][]string{{text}})
		steers := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
		if got := page.String(); !utf8.ValidString(got) || strings.ContainsFunc(got, steers) || strings.Count(got, "\n") != 5 {
			t.Fatalf("got %q", got)
		}
	})
}

func TestACommandIsNeverWrappedAndEndsItsLine(t *testing.T) {
	fix := advice.Command{Name: "fix", Cluster: "a:1", Args: []string{"--rescue-dir", "a b"}}
	for terminal, want := range map[bool]string{
		false: "  mend: first run: rcm fix a:1 --rescue-dir 'a b'; then wait\n",
		true:  "  mend: first run:\n    rcm fix a:1 --rescue-dir 'a b'\n    then wait\n",
	} {
		page := &Page{Width: 25, Terminal: terminal}
		page.Labelledf(Plain, "  mend: ", "first run: %s; then wait", fix)
		expectText(t, "the advice", page.String(), want)
	}
}

func TestStylesShowOnlyInColour(t *testing.T) {
	for colour, want := range map[bool]string{false: `a\x1b` + "\n", true: "\x1b[32m" + `a\x1b` + "\x1b[0m\n"} {
		page := &Page{colour: colour}
		page.Styledf(Good, "a\x1b")
		expectText(t, "the line", page.text.String(), want)
	}
}

func TestProseWrapsOnlyOnATerminal(t *testing.T) {
	for wraps, want := range map[bool]string{
		false: "note: one two three four\n  five six seven eight\n",
		true:  "note: one two\n  three four\n  five six\n    seven eight\n",
	} {
		page := &Page{Width: 15, Terminal: wraps}
		page.Labelledf(Plain, "note: ", "%s", advice.List("one two three four", []string{"five six seven eight"}))
		expectText(t, "the prose", page.text.String(), want)
	}
}

func TestWrappingKeepsWordsWholeAndLinesShort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		words := rapid.SliceOf(rapid.StringMatching(`[a-zé]{3,45}`)).Draw(t, "words")
		page := &Page{Width: rapid.IntRange(20, 100).Draw(t, "width"), Terminal: true}
		page.Prosef("%s", strings.Join(words, " "))
		if !slices.Equal(strings.Fields(page.text.String()), words) {
			t.Fatalf("the words changed:\n%s", &page.text)
		}
		for line := range strings.SplitSeq(page.text.String(), "\n") {
			if utf8.RuneCountInString(line) > page.Width && len(strings.Fields(line)) > 1 {
				t.Fatalf("too long: %q", line)
			}
		}
	})
}

func TestTableDropsOptionalColumnsToFitAndCutsNothing(t *testing.T) {
	columns := []Column{{Title: "node"}, {Title: "p99", Optional: true}, {Title: "keys/s", Right: true}, {Title: "zone", Optional: true}}
	rows := [][]string{{"10.0.0.1:6379", "1", "12", "a\n\x1b"}, {"  replica", "2", "1,000", ""}}
	const whole = "node           p99  keys/s  zone\n10.0.0.1:6379  1        12  a\\n\\x1b\n  replica      2     1,000\n"
	const narrower = "node           p99  keys/s\n10.0.0.1:6379  1        12\n  replica      2     1,000\n"
	for _, c := range []struct {
		page *Page
		want string
	}{
		{&Page{Width: 10}, whole},
		{&Page{Width: 35, Terminal: true}, whole},
		{&Page{Width: 34, Terminal: true}, narrower},
		{&Page{Width: 10, Terminal: true}, "node           keys/s\n10.0.0.1:6379      12\n  replica       1,000\n"},
	} {
		c.page.Table(columns, rows)
		expectText(t, "the table", c.page.text.String(), c.want)
	}
}
