package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Candidate is a server that is to join a cluster, as it was found.
type Candidate struct {
	Given cluster.Address
	// Node has the IP address at which its peers are to meet it. It is nil if Err is set.
	Node  *cluster.Node
	Err   error
	Facts gate.NodeFacts
}

// InspectServers asks the servers at the given addresses about themselves, and waits up to maxWait for
// those that are still starting. It waits at least the settle timeout for one that is loading or busy.
func (o Operator) InspectServers(ctx context.Context, addresses []cluster.Address, maxWait time.Duration) ([]Candidate, error) {
	start := time.Now()
	candidates := cluster.AskAll(addresses, func(address cluster.Address) Candidate {
		c := Candidate{Given: address}
		_ = poll.Schedule{Interval: 2 * pollInterval}.While(ctx, func() bool { // the cause is returned below
			c.Node, c.Err = o.inspect(ctx, address)
			state, waited := nodestate.OfError(c.Err), time.Since(start)
			if c.Err == nil {
				state = nodestate.Of(c.Node)
			}
			again := cluster.Transient(c.Err) && waited < maxWait || state.Transient() && waited < max(maxWait, o.settleTimeout())
			if c.Err == nil && state.Transient() && !again { // while it loads, it would look empty
				c.Node, c.Err = nil, &nodestate.UnusableError{Node: c.Node}
			}
			return again
		})
		if c.Err == nil {
			if c.Facts, c.Err = o.readNodeFacts(ctx, c.Node); c.Err != nil {
				c.Node = nil
			}
		}
		return c
	})
	return candidates, context.Cause(ctx)
}

func (o Operator) inspect(ctx context.Context, address cluster.Address) (*cluster.Node, error) {
	node, err := o.Client.Inspect(ctx, address)
	if err != nil {
		return nil, err
	}
	// Fail if INFO is denied, or a node with keys would look empty.
	if _, err := o.Client.Conn(node).Info(ctx, "keyspace"); err != nil {
		return nil, err
	}
	if _, err := netip.ParseAddr(address.Host); err != nil && node.Hostname == "" {
		node.Hostname = address.Host
	}
	// A node's own IP may be left from an earlier run, unless it announces it or has peers that keep it current.
	settings, _ := o.Client.Conn(node).Config(ctx, "cluster-announce-ip")
	if settings["cluster-announce-ip"] != "" || len(peersOf(node)) > 0 {
		if ip, err := gossip.Resolve(ctx, o.Client, node.Address.Host, o.PreferIPv6); err == nil {
			node.Address.Host = ip
			return node, nil
		}
	}
	node.Address.Host, err = gossip.Resolve(ctx, o.Client, address.Host, o.PreferIPv6)
	return node, err
}

func peersOf(node *cluster.Node) []cluster.Member {
	return list.Filter(node.View.Members, func(m cluster.Member) bool { return m.ID != node.ID && !m.Flags.Has(cluster.FlagHandshake) })
}

var errNotEmpty = errors.New("is not empty")

// Leftovers returns an error if the candidate has keys, slots or peers.
func (c Candidate) Leftovers() error {
	return c.notEmpty(c.Node.Info.Keys(), c.Node.Slots, peersOf(c.Node))
}

func (c Candidate) notEmpty(keys int64, slots cluster.SlotSet, peers []cluster.Member) error {
	var facts []string
	if keys > 0 {
		facts = append(facts, "holds "+phrase.Count(keys, "key"))
	}
	if !slots.IsZero() {
		facts = append(facts, "owns "+phrase.Slots(slots))
	}
	if len(peers) > 0 {
		addresses := list.Map(peers, func(peer cluster.Member) cluster.Address { return peer.Address })
		slices.SortFunc(addresses, cluster.Address.Compare)
		facts = append(facts, fmt.Sprintf("knows %s (%s)", phrase.Count(len(peers), "other node"), phrase.List(addresses)))
	}
	if facts == nil {
		return nil
	}
	return fmt.Errorf("%s %w: it %s", c.Given, errNotEmpty, phrase.List(facts))
}

var howToEmpty = advice.Textf("A node whose data and cluster may go is emptied with FLUSHALL and CLUSTER RESET.")

// unfit lists the problems of servers that are to join, with the remedy if one is not empty. It is nil for none.
func unfit(remedy advice.Text, problems ...error) error {
	if problems = list.Filter(problems, isFailure); problems == nil {
		return nil
	}
	text, cause := advice.Of(problems[0]), errors.Join(problems...)
	if len(problems) > 1 {
		text = advice.List(fmt.Sprintf("%d problems, so nothing was changed:", len(problems)), problems)
	}
	if errors.Is(cause, errNotEmpty) {
		text = advice.Lines(text, remedy)
	}
	return text.Err(cause)
}

func (c Candidate) knowsOwners() bool {
	return slices.ContainsFunc(c.Node.View.Members, func(m cluster.Member) bool { return !m.Slots.IsZero() })
}

func sameID(name cluster.Address, first *cluster.Node, c Candidate) error {
	if first.Info["run_id"] == c.Node.Info["run_id"] {
		return fmt.Errorf("%s is listed twice: %s is the same server", name, c.Given)
	}
	return fmt.Errorf("%s has the same node ID as %s, as after copying nodes.conf; CLUSTER RESET HARD gives it its own", c.Given, name)
}

// ReadFacts reads what the gates need from those of the nodes that are reachable. It leaves out what
// a node refuses to tell, and fails if a node stops answering.
func (o Operator) ReadFacts(ctx context.Context, nodes ...*cluster.Node) (gate.Facts, error) {
	facts, mu := gate.Facts{}, sync.Mutex{}
	return facts, forAll(ctx, answering(nodes, nil), func(node *cluster.Node) error {
		own, err := o.readNodeFacts(ctx, node)
		mu.Lock()
		defer mu.Unlock()
		facts[node.ID] = own
		return err
	})
}

func (o Operator) readNodeFacts(ctx context.Context, node *cluster.Node) (facts gate.NodeFacts, err error) {
	conn := o.Client.Conn(node)
	answered := func(failure error) bool {
		if !cluster.Refused(failure) {
			err = cmp.Or(err, failure)
		}
		return failure == nil
	}
	settings, failure := conn.Config(ctx, gate.Settings()...)
	if answered(failure); err != nil {
		return facts, err
	}
	facts.Settings = settings
	for name, value := range facts.Settings {
		if compat.SecretSetting(name) && value != "" {
			facts.Settings[name] = "set"
		}
	}
	if compat.ACL.On(node) {
		if users := conn.Do(ctx, "ACL", "LIST"); answered(users.Err) {
			facts.Users = health.ParseUsers(users.Strings())
			facts.UserNames = slices.Sorted(maps.Keys(facts.Users))
		} else if names := conn.Do(ctx, "ACL", "USERS"); answered(names.Err) {
			facts.UserNames = names.Strings()
		}
	}
	if compat.Functions.On(node) {
		if libraries, failure := compat.Libraries(ctx, conn); answered(failure) {
			facts.Libraries = libraries
		}
	}
	if abilities, failure := compat.ReadAbilities(ctx, conn, node); answered(failure) {
		facts.Abilities = abilities
	}
	return facts, err
}

// Examine reads the facts of the masters' shards, and compares each replica's keys with its master's.
func (o Operator) Examine(ctx context.Context, s *cluster.Snapshot, masters ...*cluster.Node) (gate.Facts, error) {
	followers := list.FlatMap(masters, func(master *cluster.Node) []*cluster.Node { return s.Replicas(master.ID) })
	facts, err := o.ReadFacts(ctx, slices.Concat(masters, followers)...)
	for _, master := range answering(masters, func(n *cluster.Node) bool { return !n.View.Open().IsZero() }) {
		refusal, refuses := errors.AsType[*nodestate.WriteRefusal](nodestate.CheckWritable(ctx, o.Client, master))
		own := facts[master.ID]
		own.RefusesWrites = refuses && !refusal.Transient()
		facts[master.ID] = own
	}
	o.compareKeys(ctx, s, facts, o.settleTimeout(), followers...)
	return facts, err
}

func (o Operator) compareKeys(ctx context.Context, s *cluster.Snapshot, facts gate.Facts, maxWait time.Duration, nodes ...*cluster.Node) {
	for id, divergence := range replicas.Diverged(ctx, o.Client, s, nodes, maxWait) {
		own := facts[id]
		own.Diverged = &divergence
		facts[id] = own
	}
}

func liveReplicas(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return answering(s.Replicas(master.ID), nil)
}

func (o Operator) duration(ctx context.Context, node *cluster.Node, setting string, fallback time.Duration) time.Duration {
	if settings, _ := o.Client.Conn(node).Config(ctx, setting); settings.Int(setting) > 0 {
		return time.Duration(settings.Int(setting)) * time.Millisecond
	}
	return fallback
}

var connectionAge = regexp.MustCompile(`\bage=(\d+)`)

// linkAge returns how long a replica has at least been connected to its master.
func (o Operator) linkAge(ctx context.Context, replica *cluster.Node) (age time.Duration, known bool) {
	link := connectionAge.FindStringSubmatch(o.Client.Conn(replica).Do(ctx, "CLIENT", "LIST", "TYPE", "master").Text())
	if link == nil {
		return 0, false
	}
	seconds, _ := strconv.Atoi(link[1])
	// The server's figure can be up to a second more than the truth.
	return time.Duration(max(seconds-1, 0)) * time.Second, true
}

func hasSlots(n *cluster.Node) bool  { return !n.Slots.IsZero() }
func ownsSlots(n *cluster.Node) bool { return n.IsMaster() && hasSlots(n) }

// isBlank reports whether a server has no role and no peers, as when it is new or has been reset.
func isBlank(n *cluster.Node) bool {
	return n.Reachable() && n.IsMaster() && !hasSlots(n) && discover.IsAlone(n)
}

func wasElected(n *cluster.Node) bool { return n.Info.Int("cluster_stats_messages_auth-req_sent") > 0 }

func linkIsUp(replica cluster.Info) bool { return replica["master_link_status"] == "up" }

func answering(nodes []*cluster.Node, keep func(*cluster.Node) bool) []*cluster.Node {
	return list.Filter(nodes, func(n *cluster.Node) bool { return n.Reachable() && (keep == nil || keep(n)) })
}

func covers(nodes []*cluster.Node) bool {
	return list.Union(nodes, func(n *cluster.Node) cluster.SlotSet { return n.Slots }).Len() == cluster.SlotCount
}

func leftError(id cluster.NodeID) error {
	return fmt.Errorf("node %s has left the cluster meanwhile", id.Short())
}
