package view

import (
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
)

// BackupPlan is the view of a [backup.Plan].
type BackupPlan struct {
	Dir     string `json:"dir"`
	Masters []Node `json:"masters"`
	Earlier bool   `json:"holds_earlier_backup"`
}

// BackupPlanOf returns the view of a plan.
func BackupPlanOf(plan *backup.Plan) BackupPlan {
	return BackupPlan{plan.Dir, NodesOf(plan.Masters), plan.Earlier}
}

// Render implements [console.View].
func (b BackupPlan) Render(p *console.Page) {
	p.Prosef("Save a snapshot of %s in %s.", phrase.Count(len(b.Masters), "master"), b.Dir)
	if b.Earlier {
		p.Prosef("The backup that is there will move to a subdirectory.")
	}
}

// BackupResult is the view of a [backup.Result].
type BackupResult struct {
	Dir     string       `json:"dir"`
	Files   []backupFile `json:"files"`
	Bytes   int64        `json:"bytes"`
	Earlier string       `json:"earlier_backup,omitempty"`
	Partial bool         `json:"partial"`

	Unhealthy bool `json:"-"`
}

type backupFile struct {
	Node   Node      `json:"node"`
	Name   string    `json:"name"`
	Keys   int64     `json:"keys"`
	Bytes  int64     `json:"bytes"`
	SHA256 string    `json:"sha256"`
	Taken  time.Time `json:"taken"`
}

// BackupResultOf returns the view of a result.
func BackupResultOf(plan *ops.Backup, result backup.Result) BackupResult {
	view := BackupResult{Dir: plan.Dir, Earlier: result.Earlier, Partial: len(plan.Risks) > 0, Unhealthy: plan.Unhealthy}
	for i, file := range result.Files {
		master := plan.Masters[i]
		view.Files = append(view.Files, backupFile{NodeOf(master), file.Name, master.Info.Keys(), file.Size, file.SHA256, file.Taken})
		view.Bytes += file.Size
	}
	return view
}

// Render implements [console.View].
func (b BackupResult) Render(p *console.Page) {
	rows := mapped(b.Files, func(file backupFile) []string {
		return []string{file.Node.String(), file.Node.ID.Short(), humanize.Comma(file.Keys), phrase.Bytes(file.Bytes)}
	})
	p.Break()
	p.Table([]console.Column{{Title: "MASTER"}, {Title: "ID"}, {Title: "KEYS", Right: true}, {Title: "SIZE", Right: true}}, rows)
	p.Break()
	if b.Earlier != "" {
		p.Prosef("The earlier backup is in %s.", b.Earlier)
	}
	p.Prosef("Saved %s in %s.", phrase.Bytes(b.Bytes), b.Dir)
	if b.Partial {
		p.Prosef("The backup is partial, so its restore needs %s too.", risk.Partial)
	}
}
