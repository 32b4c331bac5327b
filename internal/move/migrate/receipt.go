package migrate

import (
	"context"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Receipt says what a burst has done, for those who must judge a later failover.
type Receipt struct {
	// Slots are those whose keys were sent, with or without an error.
	Slots cluster.SlotSet
	// LastKey is the last key of the last MIGRATE that worked.
	LastKey  string
	Database int
	// Migrates counts those that worked. Each reaches the source's replicas as one DEL.
	Migrates int
	// Source is the source's INFO replication afterwards. It is empty if that was not read.
	Source cluster.Info
}

// OnBurst has note called after each burst that had keys.
func (m *Migrator) OnBurst(note func(context.Context, Receipt)) { m.onBurst = note }

// add takes one MIGRATE into account.
func (r *Receipt) add(keys []string, reply cluster.Reply) {
	r.Slots = r.Slots.Union(cluster.SlotsOf(cluster.KeySlot(keys[0])))
	if reply.Text() == "OK" {
		r.LastKey, r.Migrates = keys[len(keys)-1], r.Migrates+1
	}
}

func (m *Migrator) report(ctx context.Context, receipt Receipt) {
	if m.onBurst != nil && !receipt.Slots.IsZero() {
		m.onBurst(ctx, receipt)
	}
}

// InfoIn parses an INFO or a CLUSTER INFO that was part of a pipeline.
func InfoIn(reply cluster.Reply) cluster.Info {
	info := cluster.Info{}
	for line := range strings.FieldsSeq(reply.Text()) {
		name, value, _ := strings.Cut(line, ":")
		info[name] = value
	}
	return info
}
