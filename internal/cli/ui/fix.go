package ui

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
}

// FixStepOf returns the view of a step.
func FixStepOf(step repair.Step) FixStep {
	peers := step.Peers
	if step.Peer != nil {
		peers = []*cluster.Node{step.Peer}
	}
	return FixStep{step.Action, NodeOf(step.Node), NodesOf(peers), step.Slots, step.String(), step.Reason, step.Abandons, step.Lost, step.Revives()}
}

func (s FixStep) String() string { return s.Text }

const revivalNote = "those that the owner lacks will reappear, even if clients have deleted them; --rescue-strays puts them in the rescue file instead"

// FixPlan is the repairs that can be planned now, and the faults that would remain.
type FixPlan struct {
	Steps     []FixStep `json:"steps"`
	Obstacles []string  `json:"obstacles"`
}

// FixPlanOf returns the view of a plan.
func FixPlanOf(plan repair.Plan) FixPlan {
	view := FixPlan{Steps: mapped(plan.Steps, FixStepOf), Obstacles: []string{}}
	for _, obstacle := range plan.Obstacles {
		if obstacle.NeedsAbandon {
			obstacle.Text = advice.Textf("%s; to give up that data, add --fix-with-unreachable-masters", obstacle.Text)
		}
		view.Obstacles = append(view.Obstacles, obstacle.Text.String())
	}
	return view
}

// Render implements [View]. Without steps, the result names the obstacles.
func (f FixPlan) Render(p *Page) {
	if len(f.Steps) == 0 {
		return
	}
	for i, step := range f.Steps {
		style, label := Plain, fmt.Sprintf("%d. ", i+1)
		if step.Abandons {
			style, label = Bad, label+"LOSES DATA: "
		}
		p.Labelled(style, label, step.Text)
		p.Labelled(Faint, "   why: ", step.Reason)
		if step.Revives {
			p.Labelled(Caution, "   note: ", revivalNote)
		}
	}
	renderObstacles(p, f.Obstacles)
	p.Break()
}

func renderObstacles(p *Page, obstacles []string) {
	for _, obstacle := range obstacles {
		p.Labelled(Caution, "left alone: ", obstacle)
	}
}

// RenderClassic implements [ClassicView].
func (f FixPlan) RenderClassic(p *Page) {
	var open cluster.SlotSet
	for _, step := range f.Steps {
		if step.Action == repair.Finish || step.Action == repair.Close {
			open = open.Union(step.Slots)
		}
	}
	for slot := range open.All() {
		p.Styledf(Strong, ">>> Fixing open slot %d", slot)
	}
	if slices.ContainsFunc(f.Steps, func(s FixStep) bool { return s.Action == repair.Cover }) {
		p.Styledf(Strong, ">>> Fixing slots coverage...")
	}
	for _, step := range f.Steps {
		p.Linef(">>> %s: %s", step.Text, step.Reason)
		if step.Revives {
			p.Linef("*** Of these keys, %s", revivalNote)
		}
	}
}

// FixQuestion asks for consent to one round. redis-cli asks once for each kind of
// uncovered slot, and about nothing else.
func FixQuestion(plan repair.Plan) Question {
	question := Question{Text: "Run these steps?", Required: plan.Abandons()}
	for holders, way := range []string{"covering with a random node", "covering with those nodes", "moving keys into a single node"} {
		if slices.ContainsFunc(plan.Steps, func(s repair.Step) bool { return s.Action == repair.Cover && s.Holders == holders }) {
			question.Classic = append(question.Classic, "Fix these slots by "+way+"? (type 'yes' to accept): ")
		}
	}
	return question
}

// Fixed is the repairs that were made, and the state afterwards.
type Fixed struct {
	Healthy     bool      `json:"healthy"`
	Steps       []FixStep `json:"steps"`
	RescueFiles []string  `json:"rescue_files"`
	Obstacles   []string  `json:"obstacles"`
	Findings    []Finding `json:"findings"`

	snapshot *cluster.Snapshot // nil if a step failed
}

// FixedOf returns the view of a repair, which may have stopped half-way.
func FixedOf(result ops.FixResult) Fixed {
	f := Fixed{
		Steps: mapped(result.Steps, FixStepOf), RescueFiles: append([]string{}, result.RescueFiles...),
		Obstacles: FixPlanOf(result.Left).Obstacles, Findings: FindingsOf(result.Findings), snapshot: result.Snapshot,
	}
	for _, step := range result.Left.Steps {
		f.Obstacles = append(f.Obstacles, "this step did not last: "+step.String())
	}
	f.Healthy = f.snapshot != nil && len(health.Errors(result.Findings))+len(f.Obstacles) == 0
	return f
}

// Render implements [View].
func (f Fixed) Render(p *Page) {
	for _, finding := range f.Findings {
		finding.Render(p)
	}
	renderObstacles(p, f.Obstacles)
	steps := phrase.Count(len(f.Steps), "step")
	switch {
	case f.snapshot == nil:
		p.Prosef("Stopped after %s. The next fix goes on from here.", steps)
	case !f.Healthy:
		p.Labelled(Bad, "FAILED: ", "the cluster still has problems after "+steps+".")
	case len(f.Steps) == 0:
		p.Labelled(Good, "OK: ", "nothing needs repair.")
	default:
		p.Labelled(Good, "OK: ", "after "+steps+", all 16,384 slots are served, and the nodes agree on their owners.")
	}
	for _, path := range f.RescueFiles {
		p.Labelled(Caution, "Some keys or values are now only in ", path)
	}
}

// RenderClassic implements [ClassicView].
func (f Fixed) RenderClassic(p *Page) {
	if f.snapshot != nil && len(f.Steps) > 0 {
		ClassicCheck{Snapshot: f.snapshot}.RenderClassic(p)
	}
	for _, finding := range f.Findings {
		finding.renderClassicError(p)
	}
	for _, obstacle := range f.Obstacles {
		p.Styledf(Bad, "*** %s", strings.Replace(obstacle, "--fix-with", "--cluster-fix-with", 1))
	}
}
