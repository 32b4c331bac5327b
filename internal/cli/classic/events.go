package classic

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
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
		from, _, _ := s.connection.Origin(s.line.value("from"), nil)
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
