package view

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// TransferPlan is the view of a [transfer.Plan].
type TransferPlan struct {
	Kind      source.Kind         `json:"source_kind"`
	Source    string              `json:"source"`
	Parts     []string            `json:"source_parts"`
	Target    Node                `json:"target"`
	Move      bool                `json:"move"`
	Existing  transfer.Policy     `json:"existing"`
	Match     string              `json:"match,omitempty"` // if there is only one
	Patterns  patterns            `json:"patterns"`
	Keys      *int64              `json:"keys"` // nil if only reading them would tell
	Databases []transfer.Database `json:"databases"`
	Libraries []string            `json:"libraries"`
	Follow    *followPlan         `json:"follow,omitempty"`

	masters int
}

// TransferPlanOf returns the view of a plan for the cluster of the given node.
func TransferPlanOf(plan *transfer.Plan, entry *cluster.Node) TransferPlan {
	view := TransferPlan{
		Kind: plan.Source.Kind, Source: plan.Source.Name, Target: nodeOf(entry), masters: len(plan.Target.Masters),
		Move: plan.Options.Move, Existing: plan.Options.Existing, Patterns: patternsOf(plan.Options.Patterns),
		Parts:     list.Map(plan.Source.Parts, func(part source.Part) string { return part.Name }),
		Databases: orEmpty(plan.Databases), Libraries: orEmpty(plan.Libraries),
	}
	if match := plan.Options.Patterns.Match; len(match) == 1 {
		view.Match = match[0]
	}
	if keys, known := plan.Keys(); known {
		view.Keys = &keys
	}
	return view
}

func countedKeys(n int64) string {
	if n == 0 {
		return "uncounted keys"
	}
	return phrase.Count(n, "key")
}

// Verb is "Copy" or "Move".
func (t TransferPlan) Verb() string {
	if t.Move {
		return "Move"
	}
	return "Copy"
}

func (t TransferPlan) source() string {
	switch t.Kind {
	case source.Replica:
		return "the replica " + t.Source
	case source.Cluster:
		return fmt.Sprintf("the cluster at %s (%s)", t.Source, phrase.Count(len(t.Parts), "master"))
	case source.Sentinel:
		return "the Sentinel master " + t.Source
	case source.Twemproxy:
		return fmt.Sprintf("the twemproxy pool %s (%s)", t.Source, phrase.Count(len(t.Parts), "server"))
	case source.Backup:
		return fmt.Sprintf("the backup in %s (%s)", t.Source, phrase.Count(len(t.Parts), "intact file"))
	}
	return t.Source
}

// Render implements [console.View].
func (t TransferPlan) Render(p *console.Page) {
	if t.Follow != nil && t.Follow.Closed {
		p.Prosef("An earlier cutover has closed %s to writes. Compare it with the cluster at %s, and change no key.", t.source(), t.Target)
		return
	}
	keys := "the keys"
	if t.Keys != nil {
		keys = phrase.Count(*t.Keys, "key")
	}
	choice := t.Patterns.String()
	if choice != "" {
		keys = fmt.Sprintf("what %s among %s", choice, keys)
	}
	p.Prosef("%s %s from %s to the cluster at %s (%s).", t.Verb(), keys, t.source(), t.Target, phrase.Count(t.masters, "master"))
	for _, db := range t.Databases {
		if !db.Copied {
			p.Prosef("Database %d (%s) is left out.", db.From, countedKeys(db.Keys))
		} else if db.From != 0 {
			p.Prosef("Database %d (%s) goes to database %d.", db.From, countedKeys(db.Keys), db.To)
		}
	}
	if len(t.Libraries) > 0 {
		p.Prosef("Function libraries come along: %s.", phrase.List(t.Libraries))
	}
	p.Prosef("ACL users, cached scripts, search indexes and idle times are not copied.")
	if t.Move {
		p.Labelled(console.Caution, "", "Each key is deleted from the source once the cluster and its replicas have it.")
	}
	if t.Follow != nil {
		t.Follow.render(p, choice != "" || slices.ContainsFunc(t.Databases, func(db transfer.Database) bool { return !db.Copied }))
		return
	}
	switch t.Existing {
	case transfer.Replace:
		p.Labelled(console.Caution, "", "Keys that the cluster already has are overwritten.")
	case transfer.Skip:
		p.Prosef("Keys that the cluster already has are kept as they are.")
	}
}

// TransferResult is the view of a [transfer.Report].
type TransferResult struct {
	Read int64 `json:"read"`
	transfer.Counts

	Seconds       float64           `json:"seconds"`
	Libraries     []string          `json:"libraries"`
	Problems      []transferProblem `json:"problems"`
	Losses        []transferProblem `json:"losses"`
	StraySample   []strayCopy       `json:"stray_sample"`
	SourceWritten *bool             `json:"source_written"` // nil if that is not known

	options  transfer.Options
	finished bool
}

type transferProblem struct {
	Key      *binary `json:"key,omitempty"`
	Database int     `json:"database"`
	Library  string  `json:"library,omitempty"`
	Reason   string  `json:"reason"`

	text string
}

type strayCopy struct {
	Key  binary `json:"key"`
	Part string `json:"on"`
}

// TransferResultOf returns the view of a report.
func TransferResultOf(r transfer.Report, options transfer.Options, took time.Duration) TransferResult {
	return TransferResult{
		Read: r.Read(), Counts: r.Counts, Seconds: took.Round(time.Millisecond).Seconds(), options: options, finished: r.Finished,
		SourceWritten: map[transfer.Writes]*bool{transfer.NoWrites: new(false), transfer.SomeWrites: new(true)}[r.SourceWrites],
		Libraries:     orEmpty(r.Libraries), Problems: mapped(r.Problems, transferProblemOf), Losses: mapped(r.Losses, transferProblemOf),
		StraySample: mapped(r.StraySample, func(s transfer.Stray) strayCopy { return strayCopy{binary(s.Key), s.Part} }),
	}
}

func transferProblemOf(problem transfer.Problem) transferProblem {
	view := transferProblem{Database: problem.Database, Library: problem.Library, Reason: problem.Reason, text: problem.String()}
	if problem.Library == "" {
		view.Key = new(binary(problem.Key))
	}
	return view
}

// Render implements [console.View].
func (t TransferResult) Render(p *console.Page) {
	t.renderExceptions(p)
	width := len(humanize.Comma(t.Read))
	row := func(n int64, always bool, meaning string) {
		if n > 0 || always {
			p.Linef("  %*s %s", width, humanize.Comma(n), meaning)
		}
	}
	p.Break()
	p.Styledf(console.Strong, "Read %s in %.1f s:", phrase.Count(t.Read, "key"), t.Seconds)
	row(t.Copied, true, fmt.Sprintf("copied (%s)", phrase.Bytes(t.Bytes)))
	row(t.Present, false, "already there")
	row(t.Skipped, false, "skipped, because the cluster has another value")
	row(t.Expired, false, "expired or deleted meanwhile")
	row(t.Strays, false, "left behind as strays")
	row(t.Failed, false, "failed")
	if len(t.Libraries) > 0 {
		p.Prosef("Every master has %s.", phrase.Count(len(t.Libraries), "function library"))
	}
	if t.options.Verify {
		p.Prosef("Compared by content: %s equal, %s not.", phrase.Count(t.Verified, "key"), humanize.Comma(t.Different))
	}
	if t.options.Move {
		p.Prosef("Deleted %s from the source.", phrase.Count(t.Deleted, "key"))
	}
	const caveat = "so the cluster may lack some of those writes; --cutover makes an exact copy of a live source."
	if t.SourceWritten == nil && t.finished {
		p.Labelled(console.Caution, "", "The source may have been written to during the copy, "+caveat)
	} else if t.SourceWritten != nil && *t.SourceWritten {
		p.Labelled(console.Caution, "", "The source was written to during the copy, "+caveat)
	}
}

// RenderLosses gives one line to each kind of loss, since one kind usually affects all keys of a type.
func (t TransferResult) RenderLosses(p *console.Page, label string) {
	keys := map[string][]string{}
	for _, loss := range t.Losses {
		keys[loss.Reason] = append(keys[loss.Reason], phrase.Key(string(*loss.Key)))
	}
	for _, reason := range slices.Sorted(maps.Keys(keys)) {
		p.Labelledf(console.Caution, label, "%s, in %s", reason, phrase.List(keys[reason]))
	}
}

func (t TransferResult) renderExceptions(p *console.Page) {
	shown := t.StraySample
	if !p.Verbose {
		shown = shown[:min(len(shown), 5)]
	}
	for _, stray := range shown {
		p.Labelledf(console.Caution, "stray: ", "%s on %s is not the copy that clients see", phrase.Key(string(stray.Key)), stray.Part)
	}
	if more := t.Strays - int64(len(shown)); more > 0 {
		p.Labelledf(console.Caution, "stray: ", "and %s more", humanize.Comma(more))
	}
	t.RenderLosses(p, "not copied: ")
	t.RenderProblems(p, "problem: ")
}

// RenderProblems gives a line to each key or library that failed.
func (t TransferResult) RenderProblems(p *console.Page, label string) {
	for _, problem := range t.Problems {
		p.Labelled(console.Bad, label, problem.text)
	}
	if len(t.Problems) == transfer.MaxProblems {
		p.Labelled(console.Bad, label, "the list ends here, though there may be more")
	}
}
