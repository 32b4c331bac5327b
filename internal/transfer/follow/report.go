package follow

import (
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/transfer"
)

// Report is what a run did, whether or not it ended as planned.
type Report struct {
	transfer.Report
	// Changes is how many names the source has reported.
	Changes int64
	// Rescans is how often every key had to be looked at again.
	Rescans int64
	// Repaired is how many keys a verification found to differ, and copied again.
	Repaired int64
	// Unequal says why the two sides are not known to be equal. It is empty if they are.
	Unequal string

	// Partial says that some of the source's keys are left out.
	Partial bool

	CutOver bool
	// Pause is how long the cutover held up writes.
	Pause time.Duration
	// Reopen are the commands that let the source take writes again, if it is closed.
	Reopen []advice.Command
}

// Phase is what a run is mainly busy with.
type Phase int

// The phases.
const (
	Following Phase = iota
	Copying
	Comparing
)

// Status is how far behind the target is.
type Status struct {
	Phase   Phase
	Scanned int64 // keys, in this phase
	Backlog int   // keys
	Age     time.Duration
	// Pause is how long a cutover would pause writes now.
	Pause time.Duration
}

// Level is how much a notice matters.
type Level int

// The levels.
const (
	Info Level = iota
	Warning
	Alert
)

// Observer is told what happens, by several goroutines.
type Observer struct {
	Status func(Status)
	Notice func(Level, advice.Text)
	// Ask returns nil once the operator agrees to cut over. If manual, that also means that the
	// writers have stopped. Its error ends the run. It is nil if there is nobody to ask.
	Ask func(ctx context.Context, manual bool) error
}

func (o Observer) note(text string)  { o.Notice(Info, advice.Text{{Prose: text}}) }
func (o Observer) warn(text string)  { o.Notice(Warning, advice.Text{{Prose: text}}) }
func (o Observer) alert(text string) { o.Notice(Alert, advice.Text{{Prose: text}}) }
