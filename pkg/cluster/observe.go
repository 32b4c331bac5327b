package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

// Inspect asks the server at an address about itself, whether or not it has
// joined a cluster. If that is no cluster node, the error says what it is. A
// node that does not know its own IP yet gets the host that was given.
func (c *Client) Inspect(ctx context.Context, address Address) (*Node, error) {
	conn := c.Dial(address)
	node := conn.describe(ctx)
	if node.Err != nil {
		return nil, conn.diagnose(ctx, node.Err)
	}
	if node.Address.Host == "" {
		node.Address.Host = address.Host
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seedKeys[node.ID] = conn.connKey
	return node, nil
}

func (c Conn) describe(ctx context.Context) *Node {
	replies := c.Pipeline(ctx, Command{"CLUSTER", "NODES"}, Command{"CLUSTER", "INFO"}, Command{"INFO"})
	view, err := c.parseView(replies[0])
	if want := c.connKey.id; err == nil && want != "" && view.Self != want { // CLUSTER RESET HARD closes no connection
		err = &CommandError{Node: c.name, Err: &StrangerError{Want: want, Got: view.Self}}
	}
	if err != nil {
		return &Node{Member: Member{ID: c.connKey.id}, Err: err}
	}
	info := infoFrom(replies[1:])
	if Unavailable(replies[2].Err) { // without INFO the node would seem to hold no keys
		info["db0"] = "keys=" + c.Do(ctx, "DBSIZE").Text()
	}
	if info["valkey_version"] != "" {
		view.Own().BusHost = c.busHost(ctx, info["run_id"])
	}
	return &Node{Member: *view.Own(), View: view, Info: info}
}

// busHost returns [Member.BusHost]. CLUSTER NODES shows only the clients' IP then, so this is the IP
// that the node announces to peers, or else its own end of this connection. Each process is asked once.
func (c Conn) busHost(ctx context.Context, runID string) string {
	c.client.mu.Lock()
	host, known := c.client.busHosts[runID]
	c.client.mu.Unlock()
	if known {
		return host
	}
	settings, err := c.Config(ctx, "cluster-announce-client-ipv4", "cluster-announce-client-ipv6", "cluster-announce-ip")
	if settings["cluster-announce-client-ipv4"]+settings["cluster-announce-client-ipv6"] != "" {
		_, local, _ := strings.Cut(c.Do(ctx, "CLIENT", "INFO").Text(), " laddr=")
		local, _, _ = strings.Cut(local, " ")
		address, _ := splitAddress(local)
		host = cmp.Or(settings["cluster-announce-ip"], address.Host)
	}
	if err == nil || Unavailable(err) {
		c.client.mu.Lock()
		defer c.client.mu.Unlock()
		c.client.busHosts[runID] = host
	}
	return host
}

// Observe asks every node at once for its view. It fails only if no seed or node found earlier answers.
func (c *Client) Observe(ctx context.Context) (*Snapshot, error) {
	answers, entry, err := c.enter(ctx)
	if err != nil {
		return nil, err
	}
	return c.observe(ctx, answers, entry)
}

// ObserveFrom is [Client.Observe] for nodes that may not know each other. It starts
// from nodes that [Client.Inspect] has just returned, and includes them all.
func (c *Client) ObserveFrom(ctx context.Context, entry *Node, others ...*Node) (*Snapshot, error) {
	roots, answers := append([]*Node{entry}, others...), map[NodeID]*Node{}
	for _, root := range roots {
		answers[root.ID] = root
	}
	return c.observe(ctx, answers, roots...)
}

// observe asks the nodes that the roots know, those that they know, and so on.
func (c *Client) observe(ctx context.Context, answers map[NodeID]*Node, roots ...*Node) (*Snapshot, error) {
	var views []*View
	included := map[NodeID]bool{}
	for _, root := range roots {
		views, included[root.ID] = append(views, root.View), true
	}
	for unread := views; len(unread) > 0; {
		members := newMembers(unread, included)
		unasked := list.Filter(members, func(n *Node) bool { return answers[n.ID] == nil })
		c.describeAll(ctx, unasked, answers)
		unread = viewsOf(members, answers)
		views = append(views, unread...)
	}

	snapshot := NewSnapshot(views[0], views[1:]...)
	// A node may have failed at one address while its peers reach it at another.
	if moved := snapshot.Filter(func(n *Node) bool { return !answers[n.ID].Reachable() && answers[n.ID].Address != n.Address }); len(moved) > 0 {
		c.mu.Lock()
		for _, node := range moved {
			delete(c.seedKeys, node.ID) // the seed may have been its old address
		}
		c.mu.Unlock()
		c.describeAll(ctx, moved, answers)
		views = append(views, viewsOf(moved, answers)...)
		snapshot = NewSnapshot(views[0], views[1:]...)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	for _, node := range snapshot.Nodes {
		if answer := answers[node.ID]; answer != nil {
			node.Err, node.Info = answer.Err, answer.Info
			if node.Address.Host == "" && answer.Reachable() {
				node.Address = answer.Address
			}
		}
		if node.BusHost != "" { // a MEET goes to the address in a peer's view
			for _, view := range views {
				cmp.Or(view.Member(node.ID), &Member{}).BusHost = node.BusHost
			}
		}
	}
	snapshot.sort()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest = snapshot
	return snapshot, nil
}

// lastSeen returns a node as the latest snapshot has it, or else as it is given.
func (c *Client) lastSeen(node *Node) *Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return cmp.Or(cmp.Or(c.latest, &Snapshot{}).Node(node.ID), node)
}

func viewsOf(nodes []*Node, answers map[NodeID]*Node) []*View {
	views := list.Map(nodes, func(n *Node) *View { return answers[n.ID].View })
	return list.Filter(views, func(view *View) bool { return view != nil })
}

func isBlank(node *Node) bool { return len(node.View.Members) == 1 && node.Slots.IsZero() }

// enter returns the entry node, among all the answers that it got on the way.
func (c *Client) enter(ctx context.Context) (answers map[NodeID]*Node, entry *Node, err error) {
	answers = map[NodeID]*Node{}
	c.mu.Lock()
	latest := c.latest
	c.mu.Unlock()
	if latest != nil {
		// Known nodes are asked in place of the seeds, since another server may now have a seed's address.
		known := slices.Insert(latest.Filter(func(n *Node) bool { return n != latest.Entry }), 0, latest.Entry)
		c.describeAll(ctx, known, answers)
		for _, node := range known {
			// A node that knows no other any more was removed from the cluster, so it cannot be the entry.
			if answer := answers[node.ID]; answer.Reachable() && (len(answer.View.Members) > 1 || len(latest.Nodes) == 1) {
				return answers, answer, nil
			}
		}
		if answer := answers[latest.Entry.ID]; answer.Reachable() {
			return answers, answer, nil
		}
		return nil, nil, answers[latest.Entry.ID].Err
	}

	if len(c.seeds) == 0 {
		return nil, nil, errors.New("the client has no address to start from")
	}
	var failures []error
	for _, seed := range AskAll(c.seeds, func(address Address) *Node {
		node, err := c.Inspect(ctx, address)
		if err != nil {
			return &Node{Err: err}
		}
		return node
	}) {
		if seed.Err != nil {
			failures = append(failures, seed.Err)
			continue
		}
		answers[seed.ID] = seed
		// A server that was removed from the cluster may still be among the seeds.
		if entry == nil || isBlank(entry) && !isBlank(seed) {
			entry = seed
		}
	}
	if entry == nil {
		return nil, nil, errors.Join(failures...)
	}
	return answers, entry, nil
}

func (c *Client) describeAll(ctx context.Context, nodes []*Node, answers map[NodeID]*Node) {
	for i, answer := range AskAll(nodes, func(n *Node) *Node { return c.Conn(n).describe(ctx) }) {
		answer.Address = nodes[i].Address
		answers[answer.ID] = answer
	}
}

func newMembers(views []*View, included map[NodeID]bool) []*Node {
	var nodes []*Node
	for _, view := range views {
		for i := range view.Members {
			if member := &view.Members[i]; !included[member.ID] && !member.Flags.Has(FlagHandshake) {
				included[member.ID] = true
				nodes = append(nodes, &Node{Member: *member})
			}
		}
	}
	return nodes
}

// Await observes the cluster until check accepts a snapshot, and returns that.
// When the time is up it returns the last snapshot, if there is one, and wraps
// what check last said.
func (c *Client) Await(ctx context.Context, timeout time.Duration, check func(*Snapshot) error) (*Snapshot, error) {
	const shortestPause, longestPause = 2 * time.Millisecond, 200 * time.Millisecond
	start := time.Now()
	var last *Snapshot
	for {
		asked := time.Now()
		snapshot, err := c.Observe(ctx)
		if err == nil {
			last = snapshot
			if err = check(snapshot); err == nil {
				return snapshot, nil
			}
		}
		if ctx.Err() == nil && time.Since(start) >= timeout {
			return last, fmt.Errorf("gave up after %v: %w", timeout, err)
		}
		// A node cannot gossip while it answers, so the pause is as long as the last round took.
		rest := max(shortestPause, min(time.Since(start)/8, longestPause), min(time.Since(asked), time.Second))
		if err := poll.Sleep(ctx, rest); err != nil {
			return last, err
		}
	}
}
