package view

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Check is the result of checking a cluster.
type Check struct {
	Masters  int      `json:"masters"`
	Replicas int      `json:"replicas"`
	Keys     int64    `json:"keys"`
	Errors   int      `json:"errors"`
	Warnings int      `json:"warnings"`
	Findings Findings `json:"findings"`
	Ignored  Findings `json:"ignored"`
	Lock     *Lock    `json:"lock,omitempty"`

	Report ops.CheckReport `json:"-"`
	Strict bool            `json:"-"`
}

// NewCheck returns the view of a check.
func NewCheck(report ops.CheckReport, strict bool) *Check {
	s := report.Snapshot
	warnings := list.Filter(report.Findings, func(f health.Finding) bool { return f.Severity == health.Warning })
	return &Check{
		Masters: len(s.Masters()), Replicas: len(s.Filter((*cluster.Node).IsReplica)), Keys: KeysOn(s.Masters()),
		Errors: len(health.Errors(report.Findings)), Warnings: len(warnings), Findings: FindingsOf(report.Findings), Ignored: FindingsOf(report.Ignored),
		Lock: LockOf(report.Holder), Report: report, Strict: strict,
	}
}

// KeysOn adds up the keys of nodes.
func KeysOn(nodes []*cluster.Node) int64 {
	return list.Sum(nodes, func(n *cluster.Node) int64 { return n.Info.Keys() })
}

// Passed reports whether there is no error and, in a strict check, no warning.
func (c Check) Passed() bool { return c.Errors == 0 && (!c.Strict || c.Warnings == 0) }

// Tally returns, for example, "1 error and 2 warnings".
func (c Check) Tally() string {
	if c.Errors+c.Warnings == 0 {
		return "no problems"
	}
	return twoCounts(c.Errors, "error", c.Warnings, "warning")
}

func twoCounts(first int, firstNoun string, second int, secondNoun string) string {
	switch {
	case second == 0:
		return phrase.Count(first, firstNoun)
	case first == 0:
		return phrase.Count(second, secondNoun)
	}
	return phrase.Count(first, firstNoun) + " and " + phrase.Count(second, secondNoun)
}

// Render puts the verdict last, so that it stays on the screen after a long report.
func (c Check) Render(p *console.Page) {
	c.Findings.Render(p)
	if len(c.Ignored) > 0 {
		p.Labelled(console.Faint, "ignored: ", c.Ignored.Codes())
	}
	if len(c.Findings)+len(c.Ignored) > 0 {
		p.Break()
	}
	style, verdict := console.Good, "OK: "
	if !c.Passed() {
		style, verdict = console.Bad, "FAILED: "
	}
	p.Labelledf(style, verdict, "%s in %s and %s, with %s.", c.Tally(), phrase.Count(c.Masters, "master"), phrase.Count(c.Replicas, "replica"), phrase.Count(c.Keys, "key"))
	if c.Errors == 0 && !c.Report.DuringMove && !slices.ContainsFunc(c.Ignored, func(f Finding) bool { return f.Severity == health.Error }) {
		p.Prosef("All 16,384 slots have one live owner, on which the nodes agree.")
	}
}

// Advice returns the texts whose commands the console completes.
func (c Check) Advice() []advice.Text { return append(c.Findings.Advice(), c.Ignored.Advice()...) }

// Finding is the view of a [health.Finding].
type Finding struct {
	Code     health.Code     `json:"code"`
	Severity health.Severity `json:"severity"`
	Message  string          `json:"message"`
	Details  []string        `json:"details"`
	Nodes    []Node          `json:"nodes"`
	Slots    cluster.SlotSet `json:"slots"`
	Mend     advice.Text     `json:"mend"`
}

// Findings is a list in JSON, even when it is empty.
type Findings []Finding

// FindingsOf returns the views of findings.
func FindingsOf(findings []health.Finding) Findings {
	return mapped(findings, func(f health.Finding) Finding {
		return Finding{f.Code, f.Severity, f.Message, orEmpty(f.Details), NodesOf(f.Nodes), f.Slots, health.MendOf(f)}
	})
}

// Advice returns the texts whose commands the console completes.
func (f Findings) Advice() []advice.Text {
	return mapped(f, func(f Finding) advice.Text { return f.Mend })
}

// Codes returns, for example, "warning no-replica, note single-host".
func (f Findings) Codes() string {
	return strings.Join(slices.Compact(mapped(f, func(f Finding) string { return string(f.Severity) + " " + string(f.Code) })), ", ")
}

// Render implements [console.View].
func (f Findings) Render(p *console.Page) {
	const shownDetails = 6
	styles := map[health.Severity]console.Style{health.Error: console.Bad, health.Warning: console.Caution, health.Note: console.Faint}
	for _, finding := range f {
		p.Labelled(styles[finding.Severity], string(finding.Severity)+" "+string(finding.Code)+": ", finding.Message)
		for i, detail := range finding.Details {
			if i == shownDetails && !p.Verbose {
				p.Linef("    and %d more, which --verbose shows", len(finding.Details)-i)
				break
			}
			p.Labelled(console.Plain, "    ", detail)
		}
		p.Labelledf(console.Faint, "    mend: ", "%s", finding.Mend)
	}
}

// CheckMetrics is a check in Prometheus's text format. Alerts match its names and labels, so they never change.
type CheckMetrics struct {
	// Cluster keeps the series of several clusters on one host apart.
	Cluster string
	// Check is nil if the cluster could not be checked. What is then unknown is left out.
	Check        *Check
	Began, Ended time.Time
}

// String gives no sample a timestamp, which the textfile collector refuses.
func (m CheckMetrics) String() string {
	var text strings.Builder
	header := func(name, help string) { fmt.Fprintf(&text, "# HELP %s %s\n# TYPE %[1]s gauge\n", name, help) }
	sample := func(name string, value float64, labels ...string) {
		// Many Prometheus servers set "cluster" themselves, to their Kubernetes cluster.
		labels = append([]string{label("redis_cluster", m.Cluster)}, labels...)
		fmt.Fprintf(&text, "%s{%s} %s\n", name, strings.Join(labels, ","), strconv.FormatFloat(value, 'f', -1, 64))
	}
	gauge := func(name, help string, value float64) {
		header(name, help)
		sample(name, value)
	}

	c := m.Check
	gauge("rcm_check_up", "1 if the cluster could be checked.", float64(list.OneIf(c != nil)))
	gauge("rcm_check_failed", "1 if the check failed, or could not be made.", float64(list.OneIf(c == nil || !c.Passed())))
	gauge("rcm_check_timestamp_seconds", "When the check ended, in Unix time.", float64(m.Ended.Unix()))
	gauge("rcm_check_duration_seconds", "How long the check took.", float64(m.Ended.Sub(m.Began).Milliseconds())/1000)
	if c == nil {
		return text.String()
	}
	gauge("rcm_check_masters", "Masters, dead or alive.", float64(c.Masters))
	gauge("rcm_check_replicas", "Replicas, dead or alive.", float64(c.Replicas))
	gauge("rcm_check_keys", "Keys on the masters that answered.", float64(c.Keys))
	gauge("rcm_check_ignored_findings", "Findings that --ignore left out.", float64(len(c.Ignored)))

	// Every pair is always there, so that an alert ends with a 0 and not with a missing series.
	const findings = "rcm_check_findings"
	header(findings, "Findings, by code and severity.")
	for _, code := range health.Codes() {
		for _, severity := range []health.Severity{health.Error, health.Warning, health.Note} {
			matches := list.Filter(c.Findings, func(f Finding) bool { return f.Code == code && f.Severity == severity })
			sample(findings, float64(len(matches)), label("code", string(code)), label("severity", string(severity)))
		}
	}
	return text.String()
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func label(name, value string) string {
	lines := mapped(strings.Split(value, "\n"), func(line string) string { return labelEscaper.Replace(phrase.Escape(line)) })
	return name + `="` + strings.Join(lines, `\n`) + `"`
}

// FixStep is one repair.
type FixStep struct {
	Action   repair.Action   `json:"action"`
	Node     Node            `json:"node"`
	Peers    []Node          `json:"peers"`
	Slots    cluster.SlotSet `json:"slots"`
	Text     string          `json:"text"`
	Reason   string          `json:"reason"`
	Abandons bool            `json:"abandons_data"`
	Lost     int64           `json:"keys_lost"`
	Revives  bool            `json:"revives_keys"`
	Holders  int             `json:"-"`
}

func fixStepOf(step repair.Step) FixStep {
	peers := step.Peers
	if step.Peer != nil {
		peers = []*cluster.Node{step.Peer}
	}
	return FixStep{step.Action, nodeOf(step.Node), NodesOf(peers), step.Slots, step.String(), step.Reason, step.Abandons, step.Lost, step.Revives(), step.Holders}
}

// RevivalNote is the warning about a step that [FixStep.Revives].
const RevivalNote = "those that the owner lacks will reappear, even if clients have deleted them; --rescue-strays puts them in the rescue file instead"

// FixPlan is the repairs that can be planned now, and the faults that would remain.
type FixPlan struct {
	Steps     []FixStep     `json:"steps"`
	Obstacles []advice.Text `json:"obstacles"`
}

// FixPlanOf returns the view of a plan.
func FixPlanOf(plan repair.Plan) FixPlan {
	return FixPlan{mapped(plan.Steps, fixStepOf), mapped(plan.Obstacles, func(obstacle repair.Obstacle) advice.Text {
		if obstacle.NeedsAbandon {
			return advice.Textf("%s; to give up that data, add --fix-with-unreachable-masters", obstacle.Text)
		}
		return obstacle.Text
	})}
}

// Advice returns the texts whose commands the console completes.
func (f FixPlan) Advice() []advice.Text { return f.Obstacles }

// Render implements [console.View]. Without steps, the result names the obstacles.
func (f FixPlan) Render(p *console.Page) {
	if len(f.Steps) == 0 {
		return
	}
	for i, step := range f.Steps {
		style, label := console.Plain, fmt.Sprintf("%d. ", i+1)
		if step.Abandons {
			style, label = console.Bad, label+"LOSES DATA: "
		}
		p.Labelled(style, label, step.Text)
		p.Labelled(console.Faint, "   why: ", step.Reason)
		if step.Revives {
			p.Labelled(console.Caution, "   note: ", RevivalNote)
		}
	}
	renderObstacles(p, f.Obstacles)
	p.Break()
}

func renderObstacles(p *console.Page, obstacles []advice.Text) {
	for _, obstacle := range obstacles {
		p.Labelledf(console.Caution, "left alone: ", "%s", obstacle)
	}
}

// Fixed is the repairs that were made, and the state afterwards.
type Fixed struct {
	Healthy     bool          `json:"healthy"`
	Steps       []FixStep     `json:"steps"`
	RescueFiles []string      `json:"rescue_files"`
	Obstacles   []advice.Text `json:"obstacles"`
	Findings    Findings      `json:"findings"`

	Snapshot *cluster.Snapshot `json:"-"` // nil if a step failed
}

// FixedOf returns the view of a repair, which may have stopped half-way.
func FixedOf(result ops.FixResult) Fixed {
	f := Fixed{
		Steps: mapped(result.Steps, fixStepOf), RescueFiles: orEmpty(result.RescueFiles),
		Obstacles: FixPlanOf(result.Left).Obstacles, Findings: FindingsOf(result.Findings), Snapshot: result.Snapshot,
	}
	for _, step := range result.Left.Steps {
		f.Obstacles = append(f.Obstacles, advice.Textf("this step did not last: %s", step))
	}
	f.Healthy = f.Snapshot != nil && len(health.Errors(result.Findings))+len(f.Obstacles) == 0
	return f
}

// Advice returns the texts whose commands the console completes.
func (f Fixed) Advice() []advice.Text { return append(f.Findings.Advice(), f.Obstacles...) }

// Render implements [console.View].
func (f Fixed) Render(p *console.Page) {
	f.Findings.Render(p)
	renderObstacles(p, f.Obstacles)
	steps := phrase.Count(len(f.Steps), "step")
	switch {
	case f.Snapshot == nil:
		p.Prosef("Stopped after %s. The next fix goes on from here.", steps)
	case !f.Healthy:
		p.Labelled(console.Bad, "FAILED: ", "the cluster still has problems after "+steps+".")
	case len(f.Steps) == 0:
		p.Labelled(console.Good, "OK: ", "nothing needs repair.")
	default:
		p.Labelled(console.Good, "OK: ", "after "+steps+", all 16,384 slots are served, and the nodes agree on their owners.")
	}
	for _, path := range f.RescueFiles {
		p.Labelled(console.Caution, "Some keys or values are now only in ", path)
	}
}
