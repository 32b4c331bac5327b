package gate

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Following makes a node, a member or a newcomer, the replica of a master.
type Following struct {
	Node, Master *cluster.Node
	// AllowLockedOut accepts a node that lacks the password to sync.
	AllowLockedOut bool
	// Drained says that the node's present master will have given its keys away by then.
	Drained bool

	// LockedOut says that the node cannot sync until it gets a masterauth.
	LockedOut bool
	Verdict
}

// Follow is the gate of a new master for a node. The servers may promote that node at any time,
// so it must be fit to serve. It returns the request with its verdict.
func Follow(s *cluster.Snapshot, f Following, facts Facts) (Following, error) {
	node, master := f.Node, f.Master
	f.Verdict = Verdict{passed: true}
	f.LockedOut = facts.lockedOut(node, master)
	if f.LockedOut && !f.AllowLockedOut {
		return f, fmt.Errorf("%s could never sync: its master %s has a password, and it has no masterauth; set that first", node, master)
	}
	if node.MasterID == master.ID {
		return f, nil
	}
	if !f.Drained {
		f.add(onlyCopy(s, node, nil, facts)...)
	}
	// A node that stays in its shard holds the same data as before, so the checks below do not apply.
	if root := health.RootMaster(s, node); node.IsReplica() && root != nil && (root == health.RootMaster(s, master) || root.ID == master.MasterID) {
		return f, nil
	}
	if err := facts.loads(node, master); err != nil {
		return f, fmt.Errorf("%w; as its replica, it would ask for full syncs without end", err)
	}
	if err := checkNotExposed(node, master, facts); err != nil {
		return f, err
	}
	if !f.Drained {
		f.add(leavesEnoughReplicas(s, node, nil, facts)...)
	}
	if own := ownLibraries(s, node, master, facts); own != nil {
		f.add(riskOf(missingFunctions, risk.DataLoss, node,
			fmt.Sprintf("%s has function libraries that %s lacks (%s), and its first sync would delete them", node, master, phrase.List(own)),
			"load them on the masters, or delete them with FUNCTION DELETE")...)
	}
	f.add(room(s, node, master)...)
	f.matchUsers(node, master, facts)
	return f, nil
}

// ownLibraries returns the function libraries of an empty master that neither its future master nor any slot owner has.
func ownLibraries(s *cluster.Snapshot, node, master *cluster.Node, facts Facts) []Library {
	if !node.IsMaster() || !node.Slots.IsZero() {
		return nil
	}
	return list.Filter(MissingLibraries(facts[master.ID].Libraries, facts[node.ID].Libraries), func(library Library) bool {
		return !slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return !n.Slots.IsZero() && facts[n.ID].Libraries[library.Name] != "" })
	})
}

func (f Facts) loads(node, master *cluster.Node) error {
	return compat.CheckLoads(node, master, f[node.ID].Abilities, f[master.ID].Abilities)
}

// Join is the gate of a server that meets the members of a cluster. A new replica must pass [Follow]
// too. A new master gets the ACL users of the first member.
func Join(node *cluster.Node, members []*cluster.Node, asMaster bool, facts Facts) (Verdict, error) {
	v := Verdict{passed: true}
	own := facts[node.ID].Settings
	members = list.Filter(members, func(n *cluster.Node) bool { return n.ID != node.ID })
	for _, member := range members {
		switch theirs := facts[member.ID].Settings; {
		case own["tls-cluster"] != "" && theirs["tls-cluster"] != "" && own["tls-cluster"] != theirs["tls-cluster"]:
			return v, fmt.Errorf("%s has tls-cluster %s and %s has %s, so their cluster bus could not connect; make them alike", node, own["tls-cluster"], member, theirs["tls-cluster"])
		case gossip.IsLoopback(own["cluster-announce-ip"]) && theirs["cluster-announce-ip"] != "" && !gossip.IsLoopback(theirs["cluster-announce-ip"]):
			return v, fmt.Errorf("%s announces %s, at which the clients of %s cannot reach it; correct its cluster-announce-ip", node, own["cluster-announce-ip"], member)
		}
		v.add(slices.Concat(hostname(member, node, facts), hostname(node, member, facts))...)
	}
	if asMaster && len(members) > 0 {
		var users Verdict // its risks are left to TakeSlots, since a master without slots has no clients
		users.matchUsers(node, members[0], facts)
		v.Copies = users.Copies
	}
	return v, nil
}

// TakeSlots is the gate of a master that gets slots from others. It checks that their clients can
// use the target's shard. Whether the target can load the keys, has room for them and takes writes
// is checked by the mover, which must do so again for each window of slots.
func TakeSlots(s *cluster.Snapshot, target *cluster.Node, sources []*cluster.Node, facts Facts) (Verdict, error) {
	v, shard := Verdict{passed: true}, shardOf(s, target.ID)
	libraries := maps.Clone(facts[target.ID].Libraries) // and those that earlier sources add
	for _, source := range sources {
		for _, node := range shard {
			if err := checkNotExposed(node, source, facts); err != nil {
				return v, err
			}
			v.matchUsers(node, source, facts)
		}
		v.add(hostname(source, target, facts)...)

		switch missing := MissingLibraries(libraries, facts[source.ID].Libraries); {
		case missing == nil:
		case target.Slots.IsZero():
			v.Copies = append(v.Copies, Copy{To: target, From: source, Libraries: missing})
			maps.Copy(libraries, facts[source.ID].Libraries)
		default: // both masters serve clients, and rcm cannot tell which has the right libraries
			v.add(riskOf(missingFunctions, risk.Downtime, target,
				fmt.Sprintf("%s lacks function libraries of %s (%s), so FCALL would fail in the slots that it takes", target, source, phrase.List(missing)),
				"load them there")...)
		}
		if !v.has(LessPersistence, "") {
			v.add(KeepsPersistence(source, shard, facts)...)
		}
	}
	return v, nil
}

// Mode says how much a failover may skip.
type Mode string

// The modes.
const (
	Graceful Mode = "graceful" // the master pauses until the replica has every write
	Force    Mode = "force"    // the master is not asked
	Takeover Mode = "takeover" // the master is not asked, and there is no election
)

// MaxLag is the most bytes that a replica can be expected to catch up on while a failover pauses writes.
const MaxLag = 16 << 20

// The refusals that Force or Takeover gets past.
var (
	ErrNotInSync  = errors.New("is not in sync")
	ErrNoMajority = errors.New("too few for an election")
)

// Promotion puts a replica in the place of its master.
type Promotion struct {
	Replica, Master *cluster.Node
	Mode            Mode
	// Asked is the flag, such as --force, with which the user has asked for this and accepted the risks of losing data.
	Asked risk.Flag
	// Named says that the user has chosen this replica, so it is promoted even if it was evacuated.
	Named bool
	// MasterLeaves says that the old master is about to stop, and need not sync.
	MasterLeaves bool

	Verdict
}

// Promote is the gate of a promotion. It returns the promotion with its verdict.
func Promote(s *cluster.Snapshot, p Promotion, facts Facts) (Promotion, error) {
	if err := p.refusal(s, facts); err != nil {
		return p, err
	}
	p.Verdict = Verdict{passed: true}
	p.add(p.losses(s, facts)...)
	p.add(room(s, p.Replica, p.Master)...)
	if p.Master.Reachable() {
		p.matchUsers(p.Replica, p.Master, facts)
	}
	// A forced failover skips these checks: a master with such faults is better than none.
	if p.Mode == Graceful {
		p.add(Succeed(s, p, facts)...)
		if missing := MissingLibraries(facts[p.Replica.ID].Libraries, facts[p.Master.ID].Libraries); missing != nil {
			p.add(riskOf(missingFunctions, risk.DataLoss, p.Replica,
				fmt.Sprintf("%s lacks function libraries of %s (%s), which the shard would lose", p.Replica, p.Master, phrase.List(missing)), "give it a full sync")...)
		}
	}
	return p, nil
}

func (p Promotion) refusal(s *cluster.Snapshot, facts Facts) error {
	voters, owners := countVoters(s)
	switch behind := OutOfSync(p.Replica, p.Master); {
	case p.Mode != Takeover && 2*voters <= owners:
		return fmt.Errorf("only %d of %s answer, %w", voters, phrase.Count(owners, "master"), ErrNoMajority)
	case p.Mode != Graceful:
	case behind != nil:
		return fmt.Errorf("%s cannot take over from %s, since it %w: %w", p.Replica, p.Master, ErrNotInSync, behind)
	// A master that refuses writes is exempt, since its move cannot be finished until it is failed over.
	case !p.Master.View.Open().IsZero() && !facts[p.Master.ID].RefusesWrites:
		return advice.Errorf("a move of %s is unfinished on %s, and a failover could strand its keys; first run: %s", phrase.Slots(p.Master.View.Open()), p.Master, advice.Run("fix", s.Entry))
	case IsEvacuated(p.Replica) && !p.Named:
		return advice.Errorf("%s cannot take over from %s, since it has been evacuated and may be stopped at any moment; if it is to stay up, "+
			"clear that mark: %s; or promote it by name: %s", p.Replica, p.Master, advice.Run("spread", s.Entry), advice.Run("failover", s.Entry, p.Replica.String()))
	default:
		// A link that is up proves no masterauth: it may be older than the password. The failover makes a new one.
		for _, follower := range shardOf(s, p.Master.ID, p.Replica) {
			syncs := isLinked(follower) || follower.ID == p.Master.ID && !p.MasterLeaves
			if syncs && facts.lockedOut(follower, p.Replica) {
				return fmt.Errorf("%s could not sync from %s after the failover, since that has a password and it has no masterauth; set that first", follower, p.Replica)
			}
		}
	}
	return nil
}

func (p Promotion) losses(s *cluster.Snapshot, facts Facts) (risks []risk.Risk) {
	replica, master := p.Replica, p.Master
	add := func(code risk.Code, remedy, format string, args ...any) {
		risks = append(risks, riskOf(code, cmp.Or(p.Asked, risk.DataLoss), replica, fmt.Sprintf(format, args...), remedy)...)
	}
	// The unsent writes of a dead master are lost in any case, so only a live master's are a risk.
	takesWrites := isLinked(replica) && !master.Flags.Has(cluster.FlagFailed)
	chosen := p.Asked == risk.Force || p.Asked == risk.Takeover
	if p.Mode != Graceful && (chosen || takesWrites) {
		state := "its link to that master is up"
		if behind := OutOfSync(replica, master); behind != nil && master.Reachable() {
			state = "it is not in sync: " + behind.Error()
		} else if !isLinked(replica) {
			state = "its link to that master is down"
		}
		add(UnsyncedWrites, "stop that master, or wait until it answers", "writes to %s that %s has not received are lost, and %s", master, replica, state)
	}
	if voters, owners := countVoters(s); p.Mode == Takeover && (chosen || 2*voters <= owners) {
		add(noElection, "make sure that the masters which do not answer are stopped",
			"%s is promoted with no election, and %d of %s answer: if %s lives on behind a partition, both take writes until it heals, and one side's are lost",
			replica, voters, phrase.Count(owners, "master"), master)
	}
	if (p.Mode != Graceful && !master.Reachable() || chosen) && replica.Info["master_link_down_since_seconds"] == "-1" {
		add(NeverSynced, "", "%s has not synced with %s since it started, so the shard will have only its %s", replica, master, phrase.Count(replica.Info.Keys(), "key"))
	}
	if d := facts[replica.ID].Diverged; d != nil {
		verdict := "has"
		if !d.IsCertain() {
			verdict = "may have"
		}
		add(Diverged, "mend it as a check says", "%s %s diverged from its master %s, and its promotion loses the difference: %s", replica, verdict, master, d)
		risks[len(risks)-1].Command = advice.Run("check", master)
	}
	return risks
}

// Succeed is the part of [Promote] that can be judged before a node has joined the master's shard.
func Succeed(s *cluster.Snapshot, p Promotion, facts Facts) (risks []risk.Risk) {
	node, master := p.Replica, p.Master
	// An older replica is a risk only if the master leaves. Otherwise a second failover can undo this one.
	if own, masters := node.Info.Version(), master.Info.Version(); p.MasterLeaves && compat.Older(own, masters) {
		risks = riskOf(olderRelease, risk.DataLoss, node,
			fmt.Sprintf("%s runs %s and its master %s runs %s, so it may skip writes that it does not know", node, own, master, masters), fmt.Sprintf("upgrade %s first", node))
	}
	// The old master is exempt: in a rolling upgrade it follows its newer successor until its own restart.
	for _, follower := range shardOf(s, master.ID, master, node) {
		if err := facts.loads(follower, node); err != nil {
			risks = append(risks, riskOf(olderRelease, risk.DataLoss, follower,
				fmt.Sprintf("a replica could not follow %s as its master: %v", node, err), fmt.Sprintf("upgrade %s first", follower))...)
		}
	}
	if followers := len(shardOf(s, master.ID, node)); facts.replicasNeeded(node) > facts.replicasNeeded(master) {
		risks = append(risks, enoughReplicas(node, master.Slots, followers, facts)...)
	}
	for _, other := range s.Filter(func(n *cluster.Node) bool { return n.ID != node.ID }) {
		if found := hostname(other, node, facts); found != nil {
			return append(risks, found...)
		}
	}
	return risks
}

// countVoters returns how many masters can vote, even if busy or refusing rcm's login, and how many own slots.
func countVoters(s *cluster.Snapshot) (voters, owners int) {
	states := list.Map(s.Filter(func(n *cluster.Node) bool { return !n.Slots.IsZero() }), nodestate.Of)
	voting := list.Filter(states, func(state nodestate.State) bool { return state != nodestate.Down && state != nodestate.Loading })
	return len(voting), len(states)
}

// Lag returns how many bytes a replica is behind its master.
func Lag(replica, master *cluster.Node) int64 {
	return master.Info.Int("master_repl_offset") - replica.Info.Int("slave_repl_offset")
}

// OutOfSync returns the reason why a replica could not take over without loss, or nil if it could.
func OutOfSync(replica, master *cluster.Node) error {
	switch lag := Lag(replica, master); {
	case nodestate.Of(master).Unusable():
		return fmt.Errorf("its master %s", nodestate.Of(master))
	case !master.Reachable():
		return fmt.Errorf("its master cannot be reached (%w)", master.Err)
	case replica.Info["master_sync_in_progress"] == "1":
		return errors.New("it is in a full sync")
	case !isLinked(replica):
		return errors.New("its link to its master is down")
	case lag > MaxLag:
		return fmt.Errorf("it is %s behind its master", phrase.Bytes(lag))
	}
	return nil
}

// MarkSetting holds the mark of an evacuated node. Only Sentinel reads it, so it prevents no automatic failover.
const MarkSetting = "replica-priority"

// EvacuationMark returns the value of [MarkSetting] that marks a node. It is made from the run ID,
// so a restart ends the mark even if CONFIG REWRITE has saved it.
func EvacuationMark(node *cluster.Node) string {
	const first = 1_000_000_000
	return strconv.Itoa(first + int(crc32.ChecksumIEEE([]byte(node.Info["run_id"]))%first))
}

// IsEvacuated reports whether a replica has its [EvacuationMark].
func IsEvacuated(replica *cluster.Node) bool {
	return replica.Info["slave_priority"] == EvacuationMark(replica)
}
