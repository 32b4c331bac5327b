package view

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/cli/console"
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
	Holders  int             `json:"-"`
}

func fixStepOf(step repair.Step) FixStep {
	peers := step.Peers
	if step.Peer != nil {
		peers = []*cluster.Node{step.Peer}
	}
	return FixStep{step.Action, NodeOf(step.Node), NodesOf(peers), step.Slots, step.String(), step.Reason, step.Abandons, step.Lost, step.Revives(), step.Holders}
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
