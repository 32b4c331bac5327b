package move

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The mover's refusals. Package reshard documents them.
var (
	ErrBusy         = errors.New("another tool is moving slots")
	ErrNoRoom       = errors.New("not enough memory")
	ErrStrayKeys    = method.ErrStrayKeys
	ErrUnprovenMove = errors.New("no sign of a move")
)

// Job is a plan that has passed its checks. Package reshard documents its estimates.
type Job struct {
	Keys, Bytes int64
	Choices     []Choice
	BigSlots    []method.BigSlot
	// Risks and BigKeys are the harm that running it can do.
	Risks   []risk.Risk
	BigKeys BigKeyError
	// Consent accepts the risks of a method that takes over during the run.
	Consent *risk.Consent

	mover    *Mover
	plan     Plan
	snapshot *cluster.Snapshot
	// refuses says that a risk is an error, unless the mover's options accept it.
	refuses bool
	methods []method.Method
	ledger  *ledger
	rescue  *rescue.File
	// leftovers are those of earlier runs, and open the slots whose keys have begun to leave their owner.
	leftovers copyswitch.Leftovers
	open      cluster.SlotSet

	mu          sync.Mutex
	checked     []route
	counts      slotstats.Counts
	bytesTo     map[cluster.NodeID]int64
	evicting    []cluster.NodeID
	meetsStrays atomic.Bool
}

// route is slots and the two nodes that they move between.
type route struct {
	source, target endpoint.Endpoint
	slots          cluster.SlotSet
	from, to       *shard // in a run
}

func (r route) with(slots cluster.SlotSet) route {
	r.slots = slots
	return r
}

// Check finds out whether a plan can work, and changes nothing. It refuses the risks that
// the mover's options do not accept.
func (m *Mover) Check(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	return m.check(ctx, s, plan, true)
}

// Assess is [Mover.Check] that only lists the risks. The job takes them, so the caller needs
// consent to run it.
func (m *Mover) Assess(ctx context.Context, s *cluster.Snapshot, plan Plan) (*Job, error) {
	return m.check(ctx, s, plan, false)
}

func (m *Mover) check(ctx context.Context, s *cluster.Snapshot, plan Plan, refuses bool) (*Job, error) {
	if err := Validate(plan, s); err != nil {
		return nil, err
	}
	// Each plan asks the nodes again, since CONFIG SET and MODULE LOAD change them at any time.
	m.compat.Forget()
	m.mu.Lock()
	clear(m.settings)
	m.mu.Unlock()

	var job *Job
	triesLeft := 4
	err := poll.Schedule{Interval: 100 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		job = &Job{
			mover: m, plan: plan, snapshot: s, refuses: refuses, ledger: &ledger{mover: m},
			rescue: rescue.NewFile(m.options.RescueDir, m.notifier(advice.Alert)), counts: slotstats.Counts{}, bytesTo: map[cluster.NodeID]int64{},
		}
		if m.options.AllowDataLoss {
			job.Consent = &risk.Consent{Flags: []risk.Flag{risk.DataLoss}}
		}
		err := job.check(ctx)
		triesLeft--
		// A master counts a replica that has just linked up only after a second or so.
		refusal, refused := errors.AsType[*nodestate.WriteRefusal](err)
		return cluster.Transient(err) && triesLeft > 0 || refused && refusal.Transient() && (triesLeft > 0 || waited < 2*time.Second), err
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(job.Risks, func(a, b risk.Risk) int {
		return cmp.Or(cmp.Compare(a.Code, b.Code), cmp.Compare(a.Subject, b.Subject))
	})
	slices.SortFunc(job.BigSlots, func(a, b method.BigSlot) int { return cmp.Or(cmp.Compare(b.Open, a.Open), cmp.Compare(a.Slot, b.Slot)) })
	return job, nil
}

func (j *Job) check(ctx context.Context) (err error) {
	if j.leftovers, err = copyswitch.FindLeftovers(ctx, j.mover.client, j.snapshot, cluster.AllSlots()); err != nil {
		return err
	}
	j.methods, j.open = j.newMethods(), slotsOf(j.plan.Unfinished).Minus(j.leftovers.Stale)
	if split := j.leftovers.Split.Intersect(j.open); !split.IsZero() {
		j.Risks = append(j.Risks, SplitRisk(split))
	}
	bySource, err := list.MapAtOnce(list.GroupBy(j.plan.all(), moveSource), func(moves []Move) (method.Findings, error) { return j.checkSource(ctx, moves) })
	if err != nil {
		return err
	}
	for _, found := range bySource {
		j.BigKeys.Keys = append(j.BigKeys.Keys, found.BigKeys...)
		j.BigSlots, j.Risks = append(j.BigSlots, found.BigSlots...), append(j.Risks, found.Risks...)
	}
	j.assign(Choice{j.open.Minus(slotsOf(j.plan.Moves)), method.Migrate, "it finishes what is open"})
	if err := j.requireConsent(j.Risks); j.refuses && err != nil {
		return err
	}
	if big := &j.BigKeys; len(big.Keys) > 0 {
		if j.refuses && !j.mover.options.AllowBigKeys {
			return big
		}
		j.Risks = append(j.Risks, risk.Risk{Code: BigKeys, Flag: risk.BigKeys, Subject: big.Slots().String(), Message: big.Error()})
	}
	if err := list.Try(slices.Sorted(maps.Keys(j.bytesTo)), j.checkRoom); err != nil {
		return err
	}
	// In the snapshot of a larger plan, a node may have a role that it is yet to be given.
	isPlanned := func(n *cluster.Node) bool { return n.View.Own().MasterID != n.MasterID }
	return list.DoAtOnce(j.checked, func(r route) error {
		if slices.ContainsFunc(slices.Concat(liveShard(j.snapshot, r.source.Node), liveShard(j.snapshot, r.target.Node)), isPlanned) {
			return nil // whether that shard takes writes shows only then
		}
		return j.mover.checkWritable(ctx, r, len(slotstats.Within(j.counts, r.slots.Minus(j.SlotsBy(method.Atomic)))) > 0)
	})
}

// requireConsent refuses the risks of losing data. The options have a say on the others.
func (j *Job) requireConsent(risks []risk.Risk) error {
	return j.Consent.Require(list.Filter(risks, func(r risk.Risk) bool { return r.Flag == risk.DataLoss })...)
}

// checkSource checks the moves from one source, adds their keys and memory to the job's, and chooses their methods.
func (j *Job) checkSource(ctx context.Context, moves []Move) (found method.Findings, err error) {
	m, from := j.mover, j.snapshot.Node(moves[0].From)
	counts, err := slotstats.Count(ctx, m.client.Conn(from), slotstats.Databases(from), slotsOf(moves))
	if err != nil {
		return found, err
	}
	var views []method.Route
	for _, move := range moves {
		r := route{slots: move.Slots}
		if r.source, r.target, err = m.endpoints(ctx, j.snapshot, from, j.snapshot.Node(move.To)); err != nil {
			return found, err
		}
		view := j.view(r)
		view.Counts = slotstats.Within(counts, r.slots)
		if view.HasStrays, err = j.checkTarget(ctx, r); err != nil {
			return found, err
		}
		sizes, err := m.weigh(ctx, r.source, view.Counts, isTight(m.roomIn(j.snapshot, r.target.Node).Bytes, r.source))
		if err != nil {
			return found, err
		}
		j.mu.Lock()
		maps.Copy(j.counts, view.Counts)
		j.checked, j.Keys, j.Bytes = append(j.checked, r), j.Keys+slotstats.Total(view.Counts), j.Bytes+slotstats.Total(sizes)
		j.bytesTo[r.target.ID] += slotstats.Total(sizes)
		j.mu.Unlock()
		views = append(views, view)
	}
	choices, found, err := j.choose(ctx, views, 0)
	j.assign(choices...)
	return found, err
}

// checkTarget checks that a target can load the source's keys, and what it holds already.
func (j *Job) checkTarget(ctx context.Context, r route) (hasStrays bool, err error) {
	if err := j.mover.compat.Keys(ctx, r.source.Node, r.target.Node, endpoint.Nodes(r.target.Replicas)); err != nil {
		return false, err
	}
	fresh := r.slots.Minus(j.open).Minus(j.leftovers.Stale)
	if err := checkWasMoving(ctx, r, r.slots.Intersect(j.open).Minus(j.leftovers.Slots())); err != nil {
		return false, err
	}
	strays, err := slotstats.CountForeign(ctx, r.target.Conn, r.target.Node, fresh)
	if err != nil || len(strays) == 0 {
		return false, err
	}
	slots := slotstats.Slots(strays)
	refusal := fmt.Errorf("%w: %s already holds %s in %s", ErrStrayKeys, r.target, phrase.Count(slotstats.Total(strays), "key"), phrase.Slots(slots))
	if j.refuses && !j.mover.options.Replace {
		return true, refusal
	}
	j.meetsStrays.Store(true)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.Risks = append(j.Risks, risk.Risk{
		Code: StrayKeys, Flag: risk.Overwrite, Subject: fmt.Sprint(r.target.ID, " ", slots),
		Message: refusal.Error() + "; clients would see them, unless the source's copy overwrites them",
		Remedy:  "mend that", Command: advice.Run("fix", j.snapshot.Entry, "--search-multiple-owners"),
	})
	return true, nil
}

// checkWritable fails if a route's target takes no writes. It checks the source too if keys
// are to be deleted there by commands, as MIGRATE does.
func (m *Mover) checkWritable(ctx context.Context, r route, writesOnSource bool) error {
	if !writesOnSource {
		return nodestate.CheckWritable(ctx, m.client, r.target.Node)
	}
	return endpoint.CheckWritable(ctx, m.client, r.source.Node, r.target.Node)
}

func moveSource(m Move) cluster.NodeID   { return m.From }
func routeSource(r route) cluster.NodeID { return r.source.ID }
func routeTarget(r route) cluster.NodeID { return r.target.ID }

// The risks of a plan that moves slots.
const (
	TargetEvicts    risk.Code = "target-evicts"
	MemoryUnchecked risk.Code = "memory-unchecked"
	BigKeys         risk.Code = "big-keys"
	StrayKeys       risk.Code = "stray-keys"
	ReplicaUnlinked risk.Code = "target-replica-unlinked"
	SplitSlots      risk.Code = "split-slots"
)

// SplitRisk is the risk of joining the two sides of slots that are [copyswitch.Leftovers.Split].
func SplitRisk(slots cluster.SlotSet) risk.Risk {
	return risk.Risk{
		Code: SplitSlots, Flag: risk.DataLoss,
		Message: fmt.Sprintf("a move of %s was cut short, and both ends may have taken writes since; where both have a key, the owner's copy would win "+
			"and the other go to a rescue file, and keys that were deleted on one end would come back", phrase.Slots(slots)),
	}
}

// MemoryRisks judges the bytes that a target is to take. It fails if they would not fit even by eviction.
func MemoryRisks(s *cluster.Snapshot, target *cluster.Node, bytes int64) ([]risk.Risk, error) {
	eviction := func(code risk.Code, message, remedy string) []risk.Risk {
		return []risk.Risk{{Code: code, Flag: risk.Eviction, Subject: string(target.ID), Message: message, Remedy: remedy}}
	}
	switch free, freeable := RoomIn(s, target, false), RoomIn(s, target, true); {
	case target.Info["used_memory"] == "":
		return eviction(MemoryUnchecked, fmt.Sprintf("INFO is denied or renamed on %s, so rcm cannot see whether it evicts keys", target), "allow INFO there"), nil
	case bytes > max(freeable.Bytes, 0):
		return nil, freeable.refuse(bytes)
	case bytes > max(free.Bytes, 0):
		return eviction(TargetEvicts, free.refuse(bytes).Error(), "raise its maxmemory, move fewer slots"), nil
	}
	return nil, nil
}

// ReplicaRisks finds a target whose replicas would not get the keys, while one of them could
// still be elected. A replica that the cluster has given up on counts as absent.
func ReplicaRisks(s *cluster.Snapshot, target cluster.NodeID) []risk.Risk {
	standing := slices.DeleteFunc(s.Replicas(target), func(n *cluster.Node) bool { return n.Flags.Has(cluster.FlagFailed) })
	if len(standing) == 0 || slices.ContainsFunc(standing, func(n *cluster.Node) bool {
		link, _ := nodestate.LinkOf(s, n)
		return link != nodestate.LinkDown
	}) {
		return nil
	}
	return []risk.Risk{{
		Code: ReplicaUnlinked, Flag: risk.DataLoss, Subject: string(target), Remedy: "mend its link",
		Message: fmt.Sprintf("%s has no link to its master %s, so a failover there would lose the moved keys", standing[0], s.Node(target)),
	}}
}

// BigKeyError refuses a plan for the keys in its slots.
type BigKeyError struct{ Keys []method.BigKey }

func (e *BigKeyError) Error() string {
	const shown = 5
	lines := list.Map(e.Keys[:min(len(e.Keys), shown)], func(key method.BigKey) string {
		return fmt.Sprintf("key %s in slot %d takes %s, %s", phrase.Key(key.Name), key.Slot, phrase.Bytes(key.Bytes), key.Reason)
	})
	if more := len(e.Keys) - shown; more > 0 {
		lines = append(lines, "and "+phrase.Count(more, "more key"))
	}
	return strings.Join(lines, "; ")
}

// Slots returns the slots that hold the keys.
func (e *BigKeyError) Slots() cluster.SlotSet {
	return cluster.SlotsOf(list.Map(e.Keys, func(key method.BigKey) cluster.Slot { return key.Slot })...)
}
