package view

import (
	"fmt"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/inspect/diff"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

type difference struct {
	Kind     diff.Kind `json:"kind"`
	Name     binary    `json:"name"`
	Database int       `json:"database"`

	oneDatabase bool // the user chose it, so lines need not name it
}

// Differences returns the items for differences.
func Differences(found []diff.Difference, oneDatabase bool) []console.Item {
	return mapped(found, func(d diff.Difference) console.Item {
		return difference{d.Kind, binary(d.Name), d.Database, oneDatabase}
	})
}

func (d difference) Line(terminal bool) string {
	line := keyLine(d.Name, d.Database*list.OneIf(!d.oneDatabase), terminal)
	if terminal {
		return fmt.Sprintf("%-10s  %s", d.Kind, line)
	}
	return string(d.Kind) + "\t" + line
}

// DiffResult is the view of a comparison. If there are differences, they are listed ahead of its summary.
type DiffResult struct {
	Differences []difference `json:"differences"`
	DiffSummary
}

// DiffSummary follows the differences.
type DiffSummary struct {
	A        diffSide         `json:"a"`
	B        diffSide         `json:"b"`
	Equal    bool             `json:"equal"`
	Complete bool             `json:"complete"`
	Counts   map[string]int64 `json:"counts"`
	Seconds  float64          `json:"seconds"`
}

type diffSide struct {
	Kind source.Kind `json:"kind"`
	Name string      `json:"name"`
	Keys int64       `json:"keys"`
}

type kindOfDifference struct {
	kind    diff.Kind
	meaning string
}

func (k kindOfDifference) field() string { return strings.ReplaceAll(string(k.kind), "-", "_") }

var kindsOfDifference = []kindOfDifference{
	{diff.OnlyInA, "only in A"},
	{diff.OnlyInB, "only in B"},
	{diff.Type, "with another type"},
	{diff.Value, "with another value"},
	{diff.Expiry, "with another expiry"},
	{diff.Uncompared, "that could not be compared: their dumps differ and only a module can read them, or they kept changing"},
	{diff.Library, "differing or missing among the function libraries"},
}

// DiffResultOf returns the view of a comparison, which may not have finished.
func DiffResultOf(d *diff.Diff, r diff.Result, finished bool, took time.Duration) DiffResult {
	summary := DiffSummary{
		A: diffSide{d.A.Kind, d.A.Name, r.Keys[0]}, B: diffSide{d.B.Kind, d.B.Name, r.Keys[1]},
		Equal: finished && len(r.Counts) == 0, Complete: finished, Counts: map[string]int64{}, Seconds: took.Round(time.Millisecond).Seconds(),
	}
	for _, k := range kindsOfDifference {
		summary.Counts[k.field()] = r.Counts[k.kind]
	}
	return DiffResult{[]difference{}, summary}
}

// Render implements [console.View].
func (d DiffSummary) Render(p *console.Page) {
	found := list.Filter(kindsOfDifference, func(k kindOfDifference) bool { return d.Counts[k.field()] > 0 })
	sides := fmt.Sprintf("%s in A (%s) and %s in B (%s)", phrase.Count(d.A.Keys, "key"), d.A.Name, humanize.Comma(d.B.Keys), d.B.Name)
	switch {
	case d.Equal:
		p.Labelledf(console.Good, "Equal: ", "compared %s in %.1f s.", sides, d.Seconds)
	case found != nil:
		p.Break()
		p.Labelledf(console.Bad, "Different: ", "of %s%s:", sides, map[bool]string{false: " that were read so far"}[d.Complete])
	}
	for _, k := range found {
		p.Labelledf(console.Plain, fmt.Sprintf("%11s ", humanize.Comma(d.Counts[k.field()])), "%s", k.meaning)
	}
}
