package view

import (
	"fmt"
	"math"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// prefixes is the memory of keys by prefix.
type prefixes struct {
	Prefixes []prefixRow `json:"prefixes"`
	Total    prefixRow   `json:"total"`
	Measured int         `json:"keys_measured"`
	Sampled  bool        `json:"sampled"`
	Coverage

	usage keyscan.Usage
}

type prefixRow struct {
	Prefix    binary  `json:"prefix,omitempty"`
	Keys      int64   `json:"keys"`
	Bytes     int64   `json:"bytes"`
	Margin    int64   `json:"bytes_margin"`
	Share     float64 `json:"share"`
	Permanent int64   `json:"never_expire"`
}

// NewPrefixes returns the view of the memory that keys use.
func NewPrefixes(usage keyscan.Usage, gaps keyscan.Gaps) View {
	view := prefixes{Measured: usage.Measured, Sampled: usage.Total.Margin() > 0, Coverage: CoverageOf(gaps, true), usage: usage}
	view.Prefixes, view.Total = mapped(usage.Rows, view.rowOf), view.rowOf(usage.Total)
	return view
}

func (v prefixes) rowOf(r keyscan.Row) prefixRow {
	round := func(x float64) int64 { return int64(math.Round(x)) }
	return prefixRow{binary(r.Pattern), round(r.Keys), round(r.Bytes), round(r.Margin()), r.Bytes / max(v.usage.Total.Bytes, 1), round(r.Permanent)}
}

func (v prefixes) Render(p *console.Page) {
	if v.Measured == 0 {
		if v.Complete { // or the error says why
			p.Prosef("No key was found.")
		}
		return
	}
	const fewRows = 20
	shown := len(v.Prefixes)
	if !p.Verbose && shown > fewRows {
		shown = fewRows - 1
	}
	rows := mapped(v.Prefixes[:shown], func(row prefixRow) []string { return v.cells(row, p.Shortened(row.Prefix.word(), p.Width/2)) })
	if others := v.usage.Rows[shown:]; len(others) > 0 {
		rows = append(rows, v.cells(v.rowOf(keyscan.Sum(others)), fmt.Sprintf("(%d more)", len(others))))
	}
	p.Table([]console.Column{
		{Title: "PREFIX"},
		{Title: "KEYS", Right: true},
		{Title: "MEMORY", Right: true},
		{Title: "+/-", Right: true, OmitEmpty: true},
		{Title: "SHARE", Right: true},
		{Title: "NEVER EXPIRE", Right: true},
	}, append(rows, v.cells(v.Total, "(total)")))
	if v.Sampled {
		p.Break()
		p.Prosef("Estimated from a random sample of %s. 19 times in 20, the memory is within +/-. "+
			"A sample can miss a few huge keys, which --biggest finds.", phrase.Count(v.Measured, "key"))
	}
}

func (v prefixes) cells(row prefixRow, label string) []string {
	margin := ""
	if v.Sampled {
		margin = fmt.Sprintf("%.0f%%", math.Ceil(100*float64(row.Margin)/float64(row.Bytes)))
	}
	return []string{label, humanize.Comma(row.Keys), phrase.Bytes(row.Bytes), margin, fmt.Sprintf("%.1f%%", 100*row.Share), humanize.Comma(row.Permanent)}
}
