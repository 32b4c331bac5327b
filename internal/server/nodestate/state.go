// Package nodestate says, the same way for every command, whether a node can be
// worked with, and if not, why. A node that answers is alive, whatever it answers.
package nodestate

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// State is how a node responded.
type State int

// The states.
const (
	Ready    State = iota
	Loading        // it is reading its data, from disk or from its master
	Busy           // it is running a long script or module command
	Refusing       // it turns down rcm's login, certificate, connection or commands
	Down           // nothing answers, or another server has taken its address
)

// Of returns the state in which a node was observed.
func Of(node *cluster.Node) State {
	// Newer servers give their view of the cluster while they load.
	if node.Err == nil && node.Info["loading"] == "1" {
		return Loading
	}
	return OfError(node.Err)
}

// OfError returns the state of a node that was asked about itself.
func OfError(err error) State {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plainAnswer := errors.AsType[tls.RecordHeaderError](err)
	opErr, isOp := errors.AsType[*net.OpError](err)
	switch {
	case err == nil:
		return Ready
	case compat.Is(err, compat.Loading):
		return Loading
	case compat.Is(err, compat.Busy):
		return Busy
	case cluster.Refused(err), untrusted, plainAnswer, isOp && opErr.Op == "remote error":
		return Refusing
	}
	return Down
}

// MayBeGone reports whether a node without slots seems to be dead and replaced by another server:
// its peers flag it as failed, and whatever answers at its address refuses rcm.
func MayBeGone(node *cluster.Node) bool {
	return Of(node) == Refusing && node.Slots.IsZero() && node.Flags.Has(cluster.FlagFailed) && !node.Linked
}

// Hangs reports whether a node that is [Down] accepts connections. A server that loads
// large values, or from a slow disk, can go without a reply for minutes.
func Hangs(node *cluster.Node) bool { return errors.Is(node.Err, cluster.ErrNoReply) }

// Describe completes a sentence that starts with the node.
func Describe(node *cluster.Node) string {
	if Hangs(node) {
		return "accepts connections but does not reply"
	}
	return Of(node).String()
}

// Transient reports whether the state ends by itself.
func (s State) Transient() bool { return s == Loading || s == Busy }

// Unusable reports whether the node is alive, and yet cannot be worked with.
func (s State) Unusable() bool { return s != Ready && s != Down }

// String completes a sentence that starts with the node.
func (s State) String() string {
	return [...]string{"is ready", "is loading its data", "is busy with a script or a module", "refuses rcm", "does not answer"}[s]
}

// NameAdvice is what to do if [IsMisnamed].
const NameAdvice = "give a name that its certificate has with --sni, or trust its private authority with --cacert and --tls-chain-only"

// IsMisnamed reports whether a server's certificate lacks the name or the IP that it was dialled by.
func IsMisnamed(err error) bool {
	_, misnamed := errors.AsType[x509.HostnameError](err)
	return misnamed
}

// Advice says what to do about a node that is [State.Unusable], or that [Hangs].
func Advice(node *cluster.Node) string {
	switch state := Of(node); {
	case state == Loading:
		return "wait until it has loaded its data"
	case state == Busy:
		return "wait, or end the script there with SCRIPT KILL or FUNCTION KILL"
	case Hangs(node):
		return "it may be loading its data, so wait, and read its log; if it will never reply, end its process"
	case IsMisnamed(node.Err):
		return NameAdvice
	case MayBeGone(node):
		return "its peers have lost it, so this may be another server; if so, remove the node with 'rcm del-node'"
	case compat.Is(node.Err, compat.TooManyClients):
		return "close some of its connections, or raise its maxclients"
	case compat.Is(node.Err, compat.LoginRefused, compat.NeedsNoLogin):
		return "the login was refused; give it the user and password that the other nodes have, or finish changing the password"
	case cluster.Refused(node.Err):
		return "give rcm's user the rights that it has on the other nodes"
	}
	return "give it the TLS settings and certificates that the other nodes have"
}

// UnusableError is about a node that is alive, and cannot be worked with.
type UnusableError struct{ Node *cluster.Node }

func (e *UnusableError) Error() string {
	text := e.Node.String() + " " + Describe(e.Node)
	if failure, ok := errors.AsType[*cluster.CommandError](e.Node.Err); ok {
		text += " (" + failure.Err.Error() + ")"
	}
	if IsMisnamed(e.Node.Err) { // only the command line knows whose flag to name: the cluster's or a source's
		return text
	}
	return text + "; " + Advice(e.Node)
}

func (e *UnusableError) Unwrap() error { return e.Node.Err }

// DataBytes returns a node's memory, less what an idle server and its
// connections take.
func DataBytes(info cluster.Info) int64 {
	overheads := []string{"used_memory_startup", "mem_replication_backlog", "mem_clients_slaves", "mem_clients_normal", "mem_aof_buffer", "mem_cluster_links"}
	return max(info.Int("used_memory")-list.Sum(overheads, info.Int), 0)
}

// Wait waits for nodes that are loading or busy.
type Wait struct {
	// Needs picks the nodes that a command depends on. The default is all of them.
	Needs   func(*cluster.Snapshot, *cluster.Node) bool
	MaxWait time.Duration // a minute by default
	// Note, if set, is called once for each reason to wait.
	Note func(text string)
}

// Observe returns a snapshot in which no needed node is loading or busy, or the last snapshot
// when the time is up. If recent is not nil, it stands in for the first observation.
func (w Wait) Observe(ctx context.Context, client *cluster.Client, recent *cluster.Snapshot) (s *cluster.Snapshot, err error) {
	if waitErr := w.While(ctx, func() string {
		if s, recent = recent, nil; s == nil {
			s, err = client.Observe(ctx)
		}
		return w.Cause(s, err)
	}); waitErr != nil {
		return nil, waitErr
	}
	return s, err
}

// While calls look until it returns no reason to wait, or the time is up.
func (w Wait) While(ctx context.Context, look func() (cause string)) error {
	maxWait, noted := cmp.Or(w.MaxWait, time.Minute), map[string]bool{}
	return poll.Schedule{Interval: 20 * time.Millisecond, MaxInterval: time.Second, Gentle: true}.Retry(ctx, func(waited time.Duration) (bool, error) {
		cause := look()
		if cause != "" && !noted[cause] && w.Note != nil {
			noted[cause] = true
			w.Note(fmt.Sprintf("Waiting for up to %v: %s.", maxWait, cause))
		}
		return cause != "" && waited < maxWait, nil
	})
}

// Cause says which node is loading or busy after an observation, or returns "" if none is.
func (w Wait) Cause(s *cluster.Snapshot, err error) string {
	if err != nil {
		if state := OfError(err); state.Transient() {
			return "the entry node " + state.String()
		}
		return ""
	}
	if nodes := w.unusable(s); len(nodes) > 0 && Of(nodes[0]).Transient() {
		return fmt.Sprint(nodes[0], " ", Of(nodes[0]))
	}
	return ""
}

// unusable returns the needed nodes that are alive and not ready. Those for which waiting does not help come first.
func (w Wait) unusable(s *cluster.Snapshot) []*cluster.Node {
	nodes := s.Filter(func(n *cluster.Node) bool {
		return Of(n).Unusable() && !MayBeGone(n) && (w.Needs == nil || w.Needs(s, n))
	})
	slices.SortStableFunc(nodes, func(a, b *cluster.Node) int { return cmp.Compare(Of(b), Of(a)) })
	return nodes
}

// Require returns an [*UnusableError] if a needed node is alive and not ready.
func (w Wait) Require(s *cluster.Snapshot) error {
	if nodes := w.unusable(s); len(nodes) > 0 {
		return &UnusableError{nodes[0]}
	}
	return nil
}

// Link is the state of a replica's connection to its master.
type Link string

// The states of a link.
const (
	LinkUp      Link = "up"
	LinkSyncing Link = "syncing" // a full copy is being made, sent or loaded
	LinkDown    Link = "down"
	LinkUnknown Link = "unknown"
)

// LinkOf returns the state of a replica's link and, if it is up, the replica's lag in bytes.
func LinkOf(s *cluster.Snapshot, replica *cluster.Node) (link Link, lag int64) {
	master := s.Node(replica.MasterID)
	switch {
	case Of(replica) == Loading:
		return LinkSyncing, 0
	case replica.Info["role"] == "":
		return LinkUnknown, 0
	case replica.Info["master_link_status"] == "up":
		if master != nil {
			lag = master.Info.Int("master_repl_offset") - replica.Info.Int("slave_repl_offset")
		}
		return LinkUp, max(lag, 0)
	case replica.Info["master_sync_in_progress"] == "1" || master != nil && awaitsFullSync(s, master, replica):
		return LinkSyncing, 0
	}
	return LinkDown, 0
}

// RestartedSinceSync reports whether a master has started since a replica lost its link, or at about
// that time. If it has run for longer, it is empty because clients have deleted its keys.
func RestartedSinceSync(master, replica *cluster.Node) bool {
	const marginSeconds = 60
	unlinked := replica.Info.Int("master_link_down_since_seconds")
	if unlinked < 0 { // it has not synced since it started
		unlinked = replica.Info.Int("uptime_in_seconds")
	}
	return master.Info["uptime_in_seconds"] != "" && master.Info.Int("uptime_in_seconds") <= unlinked+marginSeconds
}

// awaitsFullSync reads the master's INFO, because a replica reports a sync only once the first byte arrives.
// It matches by port where it can: the master lists the IP that a replica connects from, not the announced one.
func awaitsFullSync(s *cluster.Snapshot, master, replica *cluster.Node) bool {
	port := replica.Info["tcp_port"]
	portIsShared := slices.ContainsFunc(s.Replicas(master.ID), func(n *cluster.Node) bool {
		return n != replica && n.Info["tcp_port"] == port
	})
	for i := range master.Info.Int("connected_slaves") {
		part := func(name string) string { return master.Info.Part(fmt.Sprint("slave", i), name) }
		samePort := part("port") == port || part("port") == strconv.Itoa(replica.Address.Port)
		if part("state") != "online" && samePort && (!portIsShared || part("ip") == replica.Address.Host) {
			return true
		}
	}
	return false
}

// ReplicaStates returns the state of each replica in a master's INFO, such as "online" or "wait_bgsave".
func ReplicaStates(master cluster.Info) (states []string) {
	for i := range master.Int("connected_slaves") {
		states = append(states, master.Part(fmt.Sprint("slave", i), "state"))
	}
	return states
}

// Divergence is how a replica differs from its master, beyond its lag.
type Divergence struct {
	Missing, Extra int64           // keys
	Slots          cluster.SlotSet // that hold them; empty if they may not be counted
	Rejected       int64           // commands of its master that it could not run
	// Uncompared says that the key totals differ, and the replica did not catch up in time to rule out lag.
	Uncompared bool
}

// IsCertain reports whether keys were counted that differ.
func (d Divergence) IsCertain() bool { return d.Missing+d.Extra > 0 }

// String is a clause about the replica, such as "it lacks 3 keys in slot 7".
func (d Divergence) String() string {
	var signs []string
	if d.Missing > 0 {
		signs = append(signs, "lacks "+phrase.Count(d.Missing, "key"))
	}
	if d.Extra > 0 {
		signs = append(signs, "has "+phrase.Count(d.Extra, "key")+" too many")
	}
	if len(signs) > 0 && !d.Slots.IsZero() {
		signs[len(signs)-1] += " in " + phrase.Slots(d.Slots)
	}
	if d.Uncompared {
		signs = append(signs, "has another number of keys, and did not catch up in time to compare them")
	}
	if d.Rejected > 0 {
		signs = append(signs, "has rejected "+phrase.Count(d.Rejected, "command")+" of its master")
	}
	return "it " + strings.Join(signs, " and ")
}

// ResyncAdvice says how to give a replica a fresh copy of its master's data.
func ResyncAdvice(replica, master *cluster.Node, d Divergence) advice.Text {
	steps := "read the replica's log, upgrade it if it is older than its master, and copy the data again"
	remove := advice.Run("del-node", master, replica.String())
	if d.Extra > 0 {
		remove.Args = append(remove.Args, "--allow-data-loss")
		steps = "the replica may hold the only copy of its extra keys, so first run BGSAVE there and keep a copy of its RDB file; then " + steps
	}
	if NeedsReplicas(master) {
		steps = "add another replica first, since the master needs replicas to take writes; " + steps
	}
	return advice.Textf("%s: %s; then: %s", steps, remove, advice.AddNode(replica.String(), master, "--replica", "--master-id", master.String()))
}

// NeedsReplicas reports whether min-replicas-to-write is on.
func NeedsReplicas(master *cluster.Node) bool { return master.Info["min_slaves_good_slaves"] != "" }
