package view

import (
	"slices"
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
	Dir      string `json:"dir"`
	Masters  []Node `json:"masters"`
	Replicas []Node `json:"replicas"`
	Earlier  bool   `json:"holds_earlier_backup"`
	Surplus  int    `json:"backups_to_remove"`
}

// BackupPlanOf returns the view of a plan.
func BackupPlanOf(plan *backup.Plan) BackupPlan {
	return BackupPlan{plan.Dir, NodesOf(plan.Masters), NodesOf(plan.Replicas), plan.Earlier, plan.Surplus}
}

// Render implements [console.View].
func (b BackupPlan) Render(p *console.Page) {
	p.Prosef("Save a snapshot of %s in %s.", phrase.Count(len(b.Masters), "master"), b.Dir)
	if len(b.Replicas) > 0 {
		p.Prosef("Their replicas make the snapshots: %s.", phrase.List(b.Replicas))
	}
	if b.Earlier {
		p.Prosef("The backup that is there will move to a subdirectory.")
	}
	if b.Surplus > 0 {
		p.Prosef("Once the new one is verified, %s will be removed.", phrase.Count(b.Surplus, "earlier backup"))
	}
}

// BackupResult is the view of a [backup.Result].
type BackupResult struct {
	Dir     string       `json:"dir"`
	Files   []backupFile `json:"files"`
	Bytes   int64        `json:"bytes"`
	Earlier string       `json:"earlier_backup,omitempty"`
	Removed []string     `json:"removed"`
	Partial bool         `json:"partial"`

	Unhealthy bool `json:"-"`
}

type backupFile struct {
	Node    Node      `json:"node"`
	Replica *Node     `json:"replica,omitempty"`
	Name    string    `json:"name"`
	Keys    int64     `json:"keys"`
	Bytes   int64     `json:"bytes"`
	SHA256  string    `json:"sha256"`
	Taken   time.Time `json:"taken"`
}

// BackupResultOf returns the view of a result.
func BackupResultOf(plan *ops.Backup, result backup.Result, removed []string) BackupResult {
	view := BackupResult{Dir: plan.Dir, Removed: orEmpty(removed), Partial: len(plan.Risks) > 0, Unhealthy: plan.Unhealthy}
	if !slices.Contains(removed, result.Earlier) {
		view.Earlier = result.Earlier
	}
	for i, file := range result.Files {
		master := plan.Masters[i]
		view.Files = append(view.Files, backupFile{nodeOf(master), nil, file.Name, master.Info.Keys(), file.Size, file.SHA256, file.Taken})
		if view.Bytes += file.Size; plan.FromReplicas {
			view.Files[i].Replica = optionalNode(plan.Replicas[i])
		}
	}
	return view
}

// Render implements [console.View].
func (b BackupResult) Render(p *console.Page) {
	rows := mapped(b.Files, func(file backupFile) []string {
		replica := ""
		if file.Replica != nil {
			replica = file.Replica.String()
		}
		return []string{file.Node.String(), file.Node.ID.Short(), replica, humanize.Comma(file.Keys), phrase.Bytes(file.Bytes)}
	})
	p.Break()
	p.Table([]console.Column{{Title: "MASTER"}, {Title: "ID"}, {Title: "FROM REPLICA", OmitEmpty: true}, {Title: "KEYS", Right: true}, {Title: "SIZE", Right: true}}, rows)
	p.Break()
	if b.Earlier != "" {
		p.Prosef("The earlier backup is in %s.", b.Earlier)
	}
	for _, dir := range b.Removed {
		p.Prosef("Removed the backup in %s.", dir)
	}
	p.Prosef("Saved %s in %s.", phrase.Bytes(b.Bytes), b.Dir)
	if b.Partial {
		p.Prosef("The backup is partial, so its restore needs %s too.", risk.Partial)
	}
}
