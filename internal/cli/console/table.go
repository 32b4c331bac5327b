package console

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/olekukonko/tablewriter"
	"github.com/olekukonko/tablewriter/tw"

	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// ColumnGap stands between two columns.
const ColumnGap = "  "

// Column describes a column of a table.
type Column struct {
	Title string
	Right bool // for numbers
	// Optional columns are left out, last first, while the table is wider than
	// the terminal.
	Optional bool
}

// Table adds a table without borders. Cells are never cut or wrapped, so that
// IDs and addresses can be copied.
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

// fitting returns the indexes of the columns to show.
func (p *Page) fitting(columns []Column, rows [][]string) []int {
	kept, widths := make([]int, len(columns)), make([]int, len(columns))
	total := -len(ColumnGap)
	for i, column := range columns {
		kept[i], widths[i] = i, len(column.Title)
		for _, row := range rows {
			widths[i] = max(widths[i], utf8.RuneCountInString(phrase.Escape(row[i])))
		}
		total += widths[i] + len(ColumnGap)
	}
	for i, column := range slices.Backward(columns) {
		if p.Terminal && total > p.Width && column.Optional {
			kept, total = slices.Delete(kept, i, i+1), total-widths[i]-len(ColumnGap)
		}
	}
	return kept
}
