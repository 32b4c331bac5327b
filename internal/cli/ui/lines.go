package ui

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// linesOf returns what draw would add to the page, as lines that are escaped and styled
// already. Each ends with its newline.
func (p *Page) linesOf(draw func(*Page)) []string {
	draft := &Page{Width: p.Width, Verbose: p.Verbose, colour: p.colour, wraps: p.wraps}
	draw(draft)
	return slices.Collect(strings.Lines(draft.text.String()))
}

// shortened cuts escaped text to a number of characters, but only at a terminal and without
// --verbose.
func (p *Page) shortened(text string, length int) string {
	const ellipsis = "..."
	if !p.wraps || p.Verbose || utf8.RuneCountInString(text) <= length {
		return text
	}
	return string([]rune(text)[:max(length-len(ellipsis), 0)]) + ellipsis
}
