package ui

import (
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func expectText(t *testing.T, name, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n%s\nwant:\n%s", name, got, want)
	}
}

func TestEscapeLetsNothingSteerATerminal(t *testing.T) {
	expectText(t, "escaped", Escape("é\t世\n\x1b[2J\r\xff\u009b\u202e\ufffd"), "é\t世\n"+`\x1b[2J\r\xff\u009b\u202e`+"\ufffd")
	rapid.Check(t, func(t *rapid.T) {
		escaped := Escape(rapid.String().Draw(t, "text") + string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes")))
		steers := func(r rune) bool { return !unicode.IsPrint(r) && r != '\n' && r != '\t' }
		if !utf8.ValidString(escaped) || strings.ContainsFunc(escaped, steers) || Escape(escaped) != escaped {
			t.Fatalf("got %q", escaped)
		}
	})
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
		page := &Page{Width: 15, wraps: wraps}
		page.Labelled(Plain, "note: ", "one two three four\n  five six seven eight")
		expectText(t, "the prose", page.text.String(), want)
	}
}

func TestWrappingKeepsWordsWholeAndLinesShort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		words := rapid.SliceOf(rapid.StringMatching(`[a-zé]{3,45}`)).Draw(t, "words")
		page := &Page{Width: rapid.IntRange(20, 100).Draw(t, "width"), wraps: true}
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
		{&Page{Width: 35, wraps: true}, whole},
		{&Page{Width: 34, wraps: true}, narrower},
		{&Page{Width: 10, wraps: true}, "node           keys/s\n10.0.0.1:6379      12\n  replica       1,000\n"},
	} {
		c.page.Table(columns, rows)
		expectText(t, "the table", c.page.text.String(), c.want)
	}
}
