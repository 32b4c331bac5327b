// Package holder finds out who holds a cluster's lock. The holder says that in the name of its
// subscription, which CLIENT LIST shows, so nothing is stored and nothing outlives the process.
package holder

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"os"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/server/lease"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// StatusInterval is how often a holder updates its status during a move.
const StatusInterval = 250 * time.Millisecond

// A holder that is silent for this long is stopped or cut off.
const maxSilence = 10 * time.Second

// Kind says what holds the lock.
type Kind string

// The kinds.
const (
	RCM     Kind = "rcm"
	Foreign Kind = "foreign" // a subscriber without rcm's name
	Unknown Kind = "unknown" // CLIENT LIST is refused
)

// Holder is a subscriber to the lock's channel.
type Holder struct {
	Kind Kind
	// Node is where it was seen.
	Node *cluster.Node
	// Client is the address that it connects from. It is empty if it cannot be told from other subscribers.
	Client   string
	ClientID string

	Process *Process // nil unless it is the rcm command
	Move    *Move    // nil unless it is moving slots
	// Silence is the time since its last heartbeat. Its lock lapses when that exceeds Term.
	Silence, Term time.Duration
}

// IsMoving reports whether it is an rcm that moves slots, and is alive. The holder may be nil.
func (h *Holder) IsMoving() bool { return h != nil && h.Move != nil && h.Silence < maxSilence }

// Find returns the holder of the lock, or nil if there is none. It fails if no node will say.
func Find(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (*Holder, error) {
	nodes := cluster.LockNodes(s)
	replies := cluster.AskAll(nodes, func(node *cluster.Node) cluster.Reply { return client.Conn(node).Do(ctx, countSubscribers...) })
	if list.Every(replies, func(reply cluster.Reply) bool { return reply.Err != nil }) {
		return nil, cluster.Replies(replies).Err()
	}
	subscribed := list.Filter(nodes, func(n *cluster.Node) bool { return countOf(replies[slices.Index(nodes, n)]) > 0 })
	// CLIENT LIST is slow on a node with many clients, so those are asked last.
	slices.SortStableFunc(subscribed, func(a, b *cluster.Node) int {
		return cmp.Compare(a.Info.Int("connected_clients"), b.Info.Int("connected_clients"))
	})
	const mostAsked = 3
	var first *Holder
	for _, node := range subscribed[:min(len(subscribed), mostAsked)] {
		found := findOn(ctx, client.Conn(node), node)
		if found != nil && found.Kind == RCM {
			return found, nil
		}
		first = cmp.Or(first, found)
	}
	return first, nil
}

// Subscribers counts the subscribers to the lock's channel on one node.
func Subscribers(ctx context.Context, conn cluster.Conn) (int64, error) {
	reply := conn.Do(ctx, countSubscribers...)
	return countOf(reply), reply.Err
}

var countSubscribers = cluster.Command{"PUBSUB", "NUMSUB", cluster.LockChannel}

func countOf(reply cluster.Reply) int64 { return reply.Fields()[cluster.LockChannel].Int() }

func findOn(ctx context.Context, conn cluster.Conn, node *cluster.Node) *Holder {
	replies := conn.Pipeline(ctx, cluster.Command{"CLIENT", "LIST", "TYPE", "pubsub"}, countSubscribers)
	subscribers := countOf(replies[1])
	if subscribers == 0 {
		return nil
	}
	if replies[0].Err != nil {
		return &Holder{Kind: Unknown, Node: node}
	}
	var others []lease.Client
	for _, client := range lease.ParseClients(replies[0].Text()) {
		switch {
		case client.Lapsed(): // the next rcm that takes the lock closes it
			subscribers--
		case client.Claim != nil:
			process, move := parseClaim(*client.Claim)
			return &Holder{RCM, node, client.Address, client.ID, process, move, client.Idle, client.Claim.Term}
		case client.Subscribed:
			others = append(others, client)
		}
	}
	if subscribers <= 0 {
		return nil
	}
	foreign := &Holder{Kind: Foreign, Node: node}
	if int64(len(others)) == subscribers { // CLIENT LIST does not name channels, so this is certain only if the counts match
		foreign.Client, foreign.ClientID = others[0].Address, others[0].ID
	}
	return foreign
}

// String says who holds the lock, in a sentence without a full stop.
func (h *Holder) String() string {
	switch {
	case h.Kind == Unknown:
		return fmt.Sprintf("%v, or another client subscribes to %s on %s; telling which, or whether it is dead, needs CLIENT LIST", cluster.ErrLocked, cluster.LockChannel, h.Node)
	case h.Kind == Foreign:
		client := ""
		if h.Client != "" {
			client = fmt.Sprintf(" (client ID %s, from %s)", h.ClientID, h.Client)
		}
		return fmt.Sprintf("a foreign subscriber to %s on %s%s holds the lock: its client name is not rcm's", cluster.LockChannel, h.Node, client)
	case h.Process == nil:
		return fmt.Sprintf("a program that uses rcm's Go API, from %s, is changing this cluster", h.Client)
	}
	p := h.Process
	text := fmt.Sprintf("%v: %s, run by %s on %s as process %d since %s", cluster.ErrLocked, p.Command, p.User, cmp.Or(p.Host, h.Client), p.PID, p.Started.Format(time.RFC3339))
	if m := h.Move; m != nil {
		text += fmt.Sprintf(", has moved %s of %s and %s", humanize.Comma(m.Slots), phrase.Count(m.AllSlots, "slot"), phrase.Count(m.Keys, "key"))
	}
	if h.Silence >= maxSilence {
		text += fmt.Sprintf(", and has been silent for %v of the %v after which its lock lapses", h.Silence, h.Term)
	}
	return text
}

// Process is one run of rcm.
type Process struct {
	Command string    `json:"command"` // without arguments, since those can be secrets
	User    string    `json:"user"`
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
}

// Move says how far a move is. AllKeys is an estimate.
type Move struct {
	Slots    int64 `json:"slots_moved"`
	AllSlots int64 `json:"slots"`
	Keys     int64 `json:"keys_moved"`
	AllKeys  int64 `json:"keys"`
}

// Self describes this process, which is just starting.
func Self(command string) Process {
	p := Process{Command: command, User: strconv.Itoa(os.Getuid()), PID: os.Getpid(), Started: time.Now()}
	if account, err := user.Current(); err == nil { // a container's user may have no name
		p.User = account.Username
	}
	p.Host, _ = os.Hostname() // without one, the holder is shown by its IP address
	return p
}

// Name is what the process calls its connections, such as "rcm:rebalance:ada@web1:4711:1772443800".
func (p Process) Name() string {
	return fmt.Sprintf("rcm:%s:%s@%s:%d:%d", url.QueryEscape(p.Command), url.QueryEscape(p.User), url.QueryEscape(p.Host), p.PID, p.Started.Unix())
}

// Status is the lock's status during the move.
func (m Move) Status() string {
	return fmt.Sprintf("slots:%d:%d:keys:%d:%d", m.Slots, m.AllSlots, m.Keys, m.AllKeys)
}

var (
	processName = regexp.MustCompile(`^rcm:([^:]*):([^:@]*)@([^:]*):(\d+):(\d{1,11})$`)
	moveStatus  = regexp.MustCompile(`^slots:(\d+):(\d+):keys:(\d+):(\d+)$`)
)

// parseClaim reads a lock holder's name and status. The process is nil for a program that uses the Go API.
func parseClaim(claim lease.Claim) (process *Process, move *Move) {
	if f := processName.FindStringSubmatch(claim.Owner); f != nil {
		process = &Process{unescape(f[1]), unescape(f[2]), unescape(f[3]), int(number(f[4])), time.Unix(number(f[5]), 0).UTC()}
	}
	if f := moveStatus.FindStringSubmatch(claim.Status); f != nil {
		move = &Move{number(f[1]), number(f[2]), number(f[3]), number(f[4])}
	}
	return process, move
}

func unescape(text string) string {
	if plain, err := url.QueryUnescape(text); err == nil {
		return plain
	}
	return text
}

func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64) // on overflow, this gives the largest int64
	return n
}
