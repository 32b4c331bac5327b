package ui

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/olekukonko/tablewriter"
	"github.com/olekukonko/tablewriter/tw"
)

const columnGap = "  "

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
	oneLine := strings.NewReplacer("\n", `\n`, "\t", `\t`)
	escape := func(cell string) string { return oneLine.Replace(Escape(cell)) }
	rows = mapped(rows, func(row []string) []string { return mapped(row, escape) })
	kept := p.fitting(columns, rows)
	titles := mapped(kept, func(i int) string { return columns[i].Title })
	alignment := mapped(kept, func(i int) tw.Align {
		return map[bool]tw.Align{false: tw.AlignLeft, true: tw.AlignRight}[columns[i].Right]
	})
	cells := mapped(rows, func(row []string) []string { return mapped(kept, func(i int) string { return row[i] }) })

	var text bytes.Buffer
	table := tablewriter.NewTable(&text,
		tablewriter.WithHeaderAutoFormat(tw.Off),
		tablewriter.WithTrimSpace(tw.Off),
		tablewriter.WithRowAutoWrap(tw.WrapNone),
		tablewriter.WithAlignment(alignment),
		tablewriter.WithPadding(tw.Padding{Right: columnGap, Overwrite: true}),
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
	total := -len(columnGap)
	for i, column := range columns {
		kept[i], widths[i] = i, len(column.Title)
		for _, row := range rows {
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
		total += widths[i] + len(columnGap)
	}
	for i, column := range slices.Backward(columns) {
		if p.wraps && total > p.Width && column.Optional {
			kept, total = slices.Delete(kept, i, i+1), total-widths[i]-len(columnGap)
		}
	}
	return kept
}
