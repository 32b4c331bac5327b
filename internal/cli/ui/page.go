package ui

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const defaultWidth = 80

// Style is the look of a piece of text, as the parameters of an ANSI sequence.
type Style string

// The styles. They show only on a terminal, and not under NO_COLOR.
const (
	Plain   Style = ""
	Strong  Style = "1"
	Faint   Style = "2"
	Bad     Style = "1;31"
	Good    Style = "32"
	Caution Style = "33"
)

// Page collects the text of a view. It escapes all that it is given, so a server cannot send
// control sequences to the terminal.
type Page struct {
	Width   int // of the terminal, or 80
	Verbose bool

	colour, wraps bool
	reword        func(string) string
	text          bytes.Buffer
}

// Write adds text to the current line.
func (p *Page) Write(style Style, text string) {
	if text = Escape(text); p.colour && style != Plain && text != "" {
		text = "\x1b[" + string(style) + "m" + text + "\x1b[0m"
	}
	p.text.WriteString(text)
}

// Linef adds a line, which is never wrapped.
func (p *Page) Linef(format string, args ...any) { p.Styledf(Plain, format, args...) }

// Styledf is Linef with a style.
func (p *Page) Styledf(style Style, format string, args ...any) {
	p.Write(style, fmt.Sprintf(format, args...))
	p.Break()
}

// Break ends the current line.
func (p *Page) Break() { p.text.WriteByte('\n') }

// Prosef adds a sentence or more. On a terminal it is wrapped between words.
func (p *Page) Prosef(format string, args ...any) {
	p.Labelled(Plain, "", fmt.Sprintf(format, args...))
}

// Labelled adds prose after a styled label, such as "warning: " or an indent.
func (p *Page) Labelled(style Style, label, text string) {
	if p.reword != nil {
		text = p.reword(text)
	}
	p.Write(style, label)
	for i, line := range strings.Split(Escape(text), "\n") {
		if i > 0 {
			label = ""
		}
		p.wrap(len(label), indentOf(label+line), line)
	}
}

func indentOf(line string) int { return len(line) - len(strings.TrimLeft(line, " ")) }

func (p *Page) wrap(column, indent int, line string) {
	const hang = 2
	for i, word := range strings.Split(line, " ") {
		length := utf8.RuneCountInString(word)
		if i > 0 {
			if p.wraps && column+1+length > p.Width && column > indent+hang {
				column = indent + hang
				p.text.WriteString("\n" + strings.Repeat(" ", column))
			} else {
				column++
				p.text.WriteByte(' ')
			}
		}
		p.text.WriteString(word)
		column += length
	}
	p.Break()
}

// Escape spells out control characters and invalid UTF-8, as Go does. Newlines
// and tabs stay.
func Escape(text string) string {
	var escaped strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == '\n' || r == '\t' || unicode.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			escaped.WriteRune(r)
		} else {
			escaped.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return escaped.String()
}
