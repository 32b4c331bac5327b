package console

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/olekukonko/tablewriter"
	"github.com/olekukonko/tablewriter/tw"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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

// Page collects the text of a view. It escapes all that it is given, so text from a server can
// neither send control sequences to the terminal nor start a line of its own.
type Page struct {
	Width    int  // of the terminal, or 80
	Terminal bool // a person reads it, so prose is wrapped
	Verbose  bool

	colour   bool
	complete func(advice.Command) advice.Command
	text     bytes.Buffer
}

func (p *Page) String() string { return p.text.String() }

// Write adds text to the current line.
func (p *Page) Write(style Style, text string) {
	if text = escapeButTabs(text); p.colour && style != Plain && text != "" {
		text = "\x1b[" + string(style) + "m" + text + "\x1b[0m"
	}
	p.text.WriteString(text)
}

// escapeButTabs leaves tabs, which a server's reply may use as indentation.
func escapeButTabs(text string) string {
	return strings.Join(list.Map(strings.Split(text, "\t"), phrase.Escape), "\t")
}

// Break ends the current line.
func (p *Page) Break() { p.text.WriteByte('\n') }

// Linef adds a line, which is never wrapped.
func (p *Page) Linef(format string, args ...any) { p.Styledf(Plain, format, args...) }

// Styledf is Linef with a style.
func (p *Page) Styledf(style Style, format string, args ...any) {
	p.Write(style, fmt.Sprintf(format, args...))
	p.Break()
}

// Prosef adds a sentence or more. On a terminal it is wrapped between words, but never inside a command.
func (p *Page) Prosef(format string, args ...any) { p.Labelledf(Plain, "", format, args...) }

// Labelled adds prose after a styled label, such as "warning: " or an indent.
func (p *Page) Labelled(style Style, label, text string) { p.Labelledf(style, label, "%s", text) }

// Escaped text cannot contain these bytes, so they can mark places in it for wrap.
const (
	spaceInCommand = "\x00"
	endOfCommand   = "\x01"
)

// Labelledf is Labelled with a format.
func (p *Page) Labelledf(style Style, label, format string, args ...any) {
	text := advice.Textf(format, args...)
	complete(text, p.complete)
	var marked strings.Builder
	for i, part := range text {
		switch {
		case part.Break:
			marked.WriteByte('\n')
		case !part.Command.IsZero():
			marked.WriteString(strings.ReplaceAll(part.Command.String(), " ", spaceInCommand))
		case p.Terminal && i > 0 && !text[i-1].Command.IsZero(): // a command ends its line, so that it is easy to copy
			marked.WriteString(" " + endOfCommand + escapeButTabs(strings.TrimLeft(part.Prose, "; ")))
		default:
			marked.WriteString(escapeButTabs(part.Prose))
		}
	}
	p.Write(style, label)
	for line := range strings.SplitSeq(marked.String(), "\n") {
		p.wrap(label, line)
		label = ""
	}
}

func (p *Page) wrap(label, line string) {
	const hang = 2
	column, margin := len(label), len(label+line)-len(strings.TrimLeft(label+line, " "))+hang
	for i, word := range strings.Split(line, " ") {
		word, afterCommand := strings.CutPrefix(word, endOfCommand)
		length := utf8.RuneCountInString(word)
		switch {
		case i == 0:
		case afterCommand, p.Terminal && column+1+length > p.Width && column > margin:
			column = margin
			p.text.WriteString("\n" + strings.Repeat(" ", margin))
		default:
			column++
			p.text.WriteByte(' ')
		}
		p.text.WriteString(strings.ReplaceAll(word, spaceInCommand, " "))
		column += length
	}
	p.Break()
}

// Lines returns what draw would add to the page. Each line is escaped and styled, and ends with its newline.
func (p *Page) Lines(draw func(*Page)) []string {
	draft := &Page{Width: p.Width, Terminal: p.Terminal, Verbose: p.Verbose, colour: p.colour, complete: p.complete}
	draw(draft)
	return slices.Collect(strings.Lines(draft.String()))
}

// Paste adds a line that [Page.Lines] has returned.
func (p *Page) Paste(line string) { p.text.WriteString(line) }

// Shortened cuts escaped text to a number of characters, but only at a terminal and without --verbose.
func (p *Page) Shortened(text string, length int) string {
	const ellipsis = "..."
	if !p.Terminal || p.Verbose || utf8.RuneCountInString(text) <= length {
		return text
	}
	return string([]rune(text)[:max(length-len(ellipsis), 0)]) + ellipsis
}

// ColumnGap stands between two columns.
const ColumnGap = "  "

// Column describes a column of a table.
type Column struct {
	Title string
	Right bool // for numbers
	// Optional columns are left out, last first, while the table is wider than the terminal.
	Optional  bool
	OmitEmpty bool
}

// Table adds a table without borders. Cells are never cut or wrapped, so that IDs and addresses can be copied.
func (p *Page) Table(columns []Column, rows [][]string) {
	kept := p.fitting(columns, rows)
	var titles []string
	var alignment []tw.Align
	cells := make([][]string, len(rows))
	for _, i := range kept {
		titles = append(titles, columns[i].Title)
		alignment = append(alignment, map[bool]tw.Align{false: tw.AlignLeft, true: tw.AlignRight}[columns[i].Right])
		for r, row := range rows {
			cells[r] = append(cells[r], phrase.Escape(row[i]))
		}
	}

	var text bytes.Buffer
	table := tablewriter.NewTable(&text,
		tablewriter.WithHeaderAutoFormat(tw.Off),
		tablewriter.WithTrimSpace(tw.Off),
		tablewriter.WithRowAutoWrap(tw.WrapNone),
		tablewriter.WithAlignment(alignment),
		tablewriter.WithPadding(tw.Padding{Right: ColumnGap, Overwrite: true}),
		tablewriter.WithRendition(tw.Rendition{
			Borders:  tw.BorderNone,
			Settings: tw.Settings{Lines: tw.LinesNone, Separators: tw.SeparatorsNone},
		}),
	)
	table.Header(titles)
	if err := errors.Join(table.Bulk(cells), table.Render()); err != nil {
		p.Linef("cannot draw the table: %v", err)
	}
	style := Strong
	for line := range strings.Lines(text.String()) {
		p.Styledf(style, "%s", strings.TrimRight(line, " \n"))
		style = Plain
	}
}

func (p *Page) fitting(columns []Column, rows [][]string) (kept []int) {
	widths, total := make([]int, len(columns)), -len(ColumnGap)
	for i, column := range columns {
		for _, row := range rows {
			widths[i] = max(widths[i], utf8.RuneCountInString(phrase.Escape(row[i])))
		}
		if widths[i] > 0 || !column.OmitEmpty {
			widths[i] = max(widths[i], len(column.Title))
			kept, total = append(kept, i), total+widths[i]+len(ColumnGap)
		}
	}
	for at, i := range slices.Backward(kept) {
		if p.Terminal && total > p.Width && columns[i].Optional {
			kept, total = slices.Delete(kept, at, at+1), total-widths[i]-len(ColumnGap)
		}
	}
	return kept
}
