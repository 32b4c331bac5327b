package ui

import (
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Locations is where some keys belong.
type Locations struct {
	Keys []Location `json:"keys"`

	snapshot *cluster.Snapshot
}

// Location is where one key belongs.
type Location struct {
	Key         Binary       `json:"key"`
	Slot        cluster.Slot `json:"slot"`
	HashTag     Binary       `json:"hash_tag"` // empty if it has none
	Master      *Node        `json:"master"`   // nil if the slot has no owner
	Replicas    []Node       `json:"replicas"`
	MigratingTo *Node        `json:"migrating_to,omitempty"`
}

// NewLocations returns the view of where keys belong.
func NewLocations(s *cluster.Snapshot, keys []string) Locations {
	locations := Locations{snapshot: s}
	for _, key := range keys {
		tag, _ := cluster.HashTag(key)
		location := Location{Key: Binary(key), Slot: cluster.KeySlot(key), HashTag: Binary(tag), Replicas: []Node{}}
		if owner := s.Owner(location.Slot); owner != nil {
			location.Master, location.Replicas = new(NodeOf(owner)), NodesOf(s.Replicas(owner.ID))
			if owner.Reachable() && s.Node(owner.View.Migrating[location.Slot]) != nil {
				location.MigratingTo = new(NodeOf(s.Node(owner.View.Migrating[location.Slot])))
			}
		}
		locations.Keys = append(locations.Keys, location)
	}
	return locations
}

// Render implements [View]. Keys can be long, so each gets a block and not a row.
func (l Locations) Render(p *Page) {
	field := func(name, value string) { p.Linef("  %-9s %s", name, value) }
	for _, key := range l.Keys {
		p.Styledf(Strong, "%s", key.Key.word())
		field("slot", strconv.Itoa(int(key.Slot)))
		if key.HashTag != "" {
			field("hash tag", key.HashTag.word())
		}
		if key.Master == nil {
			field("master", "none")
			continue
		}
		field("master", l.describe(*key.Master))
		for _, replica := range key.Replicas {
			field("replica", l.describe(replica))
		}
		if key.MigratingTo != nil {
			field("moving to", l.describe(*key.MigratingTo))
		}
	}
}

func (l Locations) describe(node Node) string {
	text := node.String() + columnGap + node.ID.Short()
	if !l.snapshot.Node(node.ID).Reachable() {
		text += columnGap + "unreachable"
	}
	return text
}
