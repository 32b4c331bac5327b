package classic

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Report prints what redis-cli prints before it plans: a check of the cluster, and for some commands a title.
func (s *Spelling) Report(event ops.Event) {
	command := s.line.command.name
	switch event := event.(type) {
	case ops.Started:
		s.running = true
	case ops.Prepared:
		if command == "reshard" || command == "rebalance" {
			s.console.Show(check{Observed: ops.Observed{Snapshot: event.Snapshot}, Listing: command == "reshard"})
		}
	case ops.Observed:
		s.snapshot = event.Snapshot
		s.announce(command, event.Snapshot)
		if slices.Contains([]string{"add-node", "backup", "create", "fix", "import"}, command) {
			s.console.Show(check{Observed: event, Summary: command == "fix", Listing: true})
		}
	}
}

// announce names addresses as they were parsed, since an argument may hold a password. Parsing has succeeded once already.
func (s *Spelling) announce(command string, snapshot *cluster.Snapshot) {
	switch command {
	case "add-node":
		newcomer, _ := connect.ParseNewcomer(s.line.arguments[0])
		s.say(fmt.Sprintf(">>> Adding node %s to cluster %s", newcomer.Addresses[0], snapshot.Entry))
	case "import":
		from, _, _ := s.connection.Origin("--from", s.line.value("from"), nil)
		s.say(fmt.Sprintf(">>> Importing data from %s to cluster %s", cmp.Or(s.line.value("from-twemproxy"), from.Name), snapshot.Entry))
	case "del-node":
		s.say(fmt.Sprintf(">>> Removing node %s from cluster %s", s.line.arguments[1], snapshot.Entry))
		for _, node := range snapshot.Filter(func(n *cluster.Node) bool { return !n.Reachable() && !s.console.JSON }) {
			s.console.Complain(lines(fmt.Sprintf("Could not connect to %s at %s: %s", compat.Product(snapshot.Entry), nameOf(node.Address), likeStrerror(node.Err))))
		}
	}
}

// likeStrerror words a system error as C does, such as "Connection refused".
func likeStrerror(err error) string {
	errno, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		return view.CauseOf(err)
	}
	return strings.ToUpper(errno.Error()[:1]) + errno.Error()[1:]
}

func (s *Spelling) listKeys(keys []transfer.Written) {
	if s.console.Quiet { // --quiet would keep every line in memory, to show it after a failure
		return
	}
	s.console.Show(console.Func(func(p *console.Page) {
		for _, key := range keys {
			p.Linef("Migrating %s to %s: OK", key.Key, key.Node)
		}
	}))
}

func (s *Spelling) say(text ...string) { s.console.Show(lines(text...)) }

func lines(text ...string) console.Func {
	return func(p *console.Page) {
		for _, line := range text {
			p.Linef("%s", line)
		}
	}
}

func stepLines(step view.MembershipStep) []string {
	const waiting = "Waiting for the cluster to join"
	switch step.Action {
	case membership.AssignSlots:
		return []string{">>> Nodes configuration updated", ">>> Assign a different config epoch to each node"}
	case membership.Join:
		if step.Node == nil {
			return []string{">>> Sending CLUSTER MEET messages to join the cluster", waiting}
		}
		return []string{fmt.Sprintf(">>> Send CLUSTER MEET to node %s to make it join the cluster.", nameOf(step.Node.Address)), waiting}
	case membership.CopyFunctions:
		return []string{">>> Getting functions from cluster", ">>> Send FUNCTION LOAD to " + nameOf(step.Node.Address)}
	case membership.Replicate:
		return []string{fmt.Sprintf(">>> Configure node as replica of %s.", nameOf(step.Peer.Address))}
	case membership.Forget:
		return []string{">>> Sending CLUSTER FORGET messages to the cluster..."}
	case membership.Reset:
		return []string{">>> Sending CLUSTER RESET SOFT to the deleted node."}
	}
	return []string{">>> " + step.String()}
}

// check is what redis-cli prints before or after most commands. It too lists only the nodes that answer.
type check struct {
	ops.Observed
	Summary bool // begin with the key counts, as check and fix do
	Listing bool // list every node
}

func (c check) Render(p *console.Page) {
	s := c.Snapshot
	if c.Summary {
		renderSummary(p, s)
	}
	p.Styledf(console.Strong, ">>> Performing Cluster Check (using node %s)", nameOf(s.Entry.Address))
	if c.Listing {
		for _, node := range entryFirst(s) {
			renderListing(p, s, node, "")
		}
	}
	for _, node := range s.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		p.Styledf(console.Caution, "*** Node %s cannot be reached: %v", node.ID, node.Err)
	}
	if health.Disputed(s).IsZero() {
		p.Styledf(console.Good, "[OK] All nodes agree about slots configuration.")
	} else {
		p.Styledf(console.Bad, "[ERR] Nodes don't agree about configuration!")
	}
	c.renderOpenSlots(p)
	c.renderCoverage(p)
	c.renderOwners(p)
}

// nameOf has no brackets around an IPv6 host.
func nameOf(address cluster.Address) string { return address.Host + ":" + strconv.Itoa(address.Port) }

func entryFirst(s *cluster.Snapshot) []*cluster.Node {
	return slices.Insert(s.Filter(func(n *cluster.Node) bool { return n.Reachable() && n != s.Entry }), 0, s.Entry)
}

func liveMasters(s *cluster.Snapshot) []*cluster.Node {
	return list.Filter(entryFirst(s), (*cluster.Node).IsMaster)
}

func liveReplicaCount(s *cluster.Snapshot, master *cluster.Node) int {
	return len(list.Filter(s.Replicas(master.ID), (*cluster.Node).Reachable))
}

func renderSummary(p *console.Page, s *cluster.Snapshot) {
	masters := liveMasters(s)
	keys := view.KeysOn(masters)
	for _, master := range masters {
		p.Linef("%s (%s...) -> %d keys | %d slots | %d slaves.",
			nameOf(master.Address), master.ID.Short(), master.Info.Keys(), master.Slots.Len(), liveReplicaCount(s, master))
	}
	p.Styledf(console.Good, "[OK] %d keys in %d masters.", keys, len(masters))
	p.Linef("%.2f keys per slot on average.", float64(keys)/cluster.SlotCount)
}

func renderListing(p *console.Page, s *cluster.Snapshot, node *cluster.Node, indent string) {
	if node.IsReplica() {
		p.Linef("S: %s %s", node.ID, nameOf(node.Address))
		p.Linef("   slots: (0 slots) slave")
		p.Linef("   replicates %s", node.MasterID)
		return
	}
	ranges := ""
	if !node.Slots.IsZero() {
		ranges = "[" + strings.ReplaceAll(node.Slots.String(), ",", "],[") + "]"
	}
	p.Linef("%sM: %s %s", indent, node.ID, nameOf(node.Address))
	p.Linef("%s   slots:%s (%d slots) master", indent, ranges, node.Slots.Len())
	if replicas := liveReplicaCount(s, node); replicas > 0 {
		p.Linef("%s   %d additional replica(s)", indent, replicas)
	}
}

func (c check) renderOpenSlots(p *console.Page) {
	p.Styledf(console.Strong, ">>> Check for open slots...")
	open := list.Union(liveMasters(c.Snapshot), func(n *cluster.Node) cluster.SlotSet { return n.View.Open() })
	for _, node := range entryFirst(c.Snapshot) { // Valkey's replicas have their masters' markers
		warn := func(state string, markers map[cluster.Slot]cluster.NodeID) {
			if slots := list.Filter(slices.Sorted(maps.Keys(markers)), open.Has); len(slots) > 0 {
				p.Styledf(console.Bad, "[WARNING] Node %s has slots in %s state %s.", nameOf(node.Address), state, everySlot(slots))
			}
		}
		warn("migrating", node.View.Migrating)
		warn("importing", node.View.Importing)
	}
	if !open.IsZero() {
		p.Styledf(console.Bad, "[WARNING] The following slots are open: %s.", everySlot(slices.Collect(open.All())))
	}
}

func everySlot(slots []cluster.Slot) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(slots), "[]"), " ", ",")
}

func (c check) renderCoverage(p *console.Page) {
	p.Styledf(console.Strong, ">>> Check slots coverage...")
	if list.Union(liveMasters(c.Snapshot), func(n *cluster.Node) cluster.SlotSet { return n.Slots }).Len() == cluster.SlotCount {
		p.Styledf(console.Good, "[OK] All %d slots covered.", cluster.SlotCount)
	} else {
		p.Styledf(console.Bad, "[ERR] Not all %d slots are covered by nodes.", cluster.SlotCount)
		p.Break()
	}
}

// renderOwners reports slots with several claims even if Foreign is nil, since they fail the check.
func (c check) renderOwners(p *console.Page) {
	_, shared := health.Coverage(c.Snapshot)
	if c.Foreign == nil && shared.IsZero() {
		return
	}
	for _, counts := range c.Foreign {
		shared = shared.Union(cluster.SlotsOf(slices.Collect(maps.Keys(counts))...))
	}
	p.Styledf(console.Strong, ">>> Check for multiple slot owners...")
	masters, found := liveMasters(c.Snapshot), false
	for slot := range shared.All() {
		holders := list.Filter(masters, func(n *cluster.Node) bool { return n.Slots.Has(slot) || c.Foreign[n.ID][slot] > 0 })
		if len(holders) > 1 {
			found = true
			p.Styledf(console.Bad, "[WARNING] Slot %d has %d owners:", slot, len(holders))
			for _, holder := range holders {
				p.Linef("    %s", nameOf(holder.Address))
			}
		}
	}
	if !found {
		p.Styledf(console.Good, "[OK] No multiple owners found.")
	}
}
