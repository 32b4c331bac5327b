package keyscan

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Tally is what a filter chooses.
type Tally struct {
	Keys, Bytes int64
	Examples    []Key
}

// Tally measures every key that the filter chooses.
func (s *Scan) Tally(ctx context.Context) (Tally, Gaps, error) {
	const maxExamples = 10
	var tally Tally
	var mu sync.Mutex
	bytes := make([]int64, cluster.SlotCount)
	forget := func(slots cluster.SlotSet) {
		for slot := range slots.All() {
			tally.Bytes, bytes[slot] = tally.Bytes-bytes[slot], 0
		}
		tally.Examples = slices.DeleteFunc(tally.Examples, func(key Key) bool { return slots.Has(cluster.KeySlot(key.Name)) })
	}
	gaps, err := s.run(ctx, forget, func(master *cluster.Node) error {
		return s.pages(ctx, master, func(conn *pacedConn, keys []Key) error {
			sizes, err := s.askEach(ctx, conn, keys, memoryUsage)
			mu.Lock()
			defer mu.Unlock()
			for i, key := range keys {
				tally.Bytes += sizes[i].Int()
				bytes[cluster.KeySlot(key.Name)] += sizes[i].Int()
			}
			tally.Examples = append(tally.Examples, keys[:min(len(keys), maxExamples-len(tally.Examples))]...)
			return err
		})
	})
	tally.Keys = s.Found()
	slices.SortFunc(tally.Examples, func(a, b Key) int { return cmp.Compare(a.Name, b.Name) })
	return tally, gaps, err
}

// A master's replicas must catch up after this many deletions, so they are never far behind.
const keysPerCatchUp = 5000

// Risks are those of [Scan.Delete].
func (s *Scan) Risks() []risk.Risk {
	return list.FlatMap(s.masters(s.Filter.slots()), func(master *cluster.Node) []risk.Risk { return gate.DeleteKeys(s.Snapshot, master).Risks })
}

// Delete unlinks the keys that the filter chooses, and tells deleted of each batch, concurrently.
// If there is no gap, no key that was there throughout is left, and no failover can bring one back.
func (s *Scan) Delete(ctx context.Context, consent *risk.Consent, deleted func(keys int64)) (Gaps, error) {
	return s.run(ctx, func(cluster.SlotSet) {}, func(master *cluster.Node) error {
		verdict := gate.DeleteKeys(s.Snapshot, master)
		if err := verdict.Admit(consent); err != nil {
			return replicaError{err}
		}
		catchUp, unconfirmed := s.catchUpFor(ctx, master, verdict), 0
		err := s.pages(ctx, master, func(conn *pacedConn, keys []Key) error {
			// A batch that has begun is finished, so that the count is exact after an interrupt.
			counts, err := s.askEach(context.WithoutCancel(ctx), conn, keys, unlink)
			deleted(list.Sum(counts, cluster.Reply.Int))
			if unconfirmed += len(keys); err == nil && unconfirmed >= keysPerCatchUp {
				unconfirmed, err = 0, catchUp()
			}
			return err
		})
		if err != nil {
			return err
		}
		return catchUp()
	})
}

func unlink(key string) cluster.Command { return cluster.Command{"UNLINK", key} }

// RehearseDeletion fails if a key's master does not let this user delete it.
func (s *Scan) RehearseDeletion(ctx context.Context, key Key) error {
	if err := pipeline.Rehearse(ctx, s.Client.Conn(key.Master), unlink(key.Name)); cluster.Unavailable(err) { // a full server queues nothing, but does delete
		return err
	}
	return nil
}

// replicaError may pass: the replica links again, is flagged as failed, or has become the master.
type replicaError struct{ error }

func (s *Scan) catchUpFor(ctx context.Context, master *cluster.Node, verdict gate.Verdict) func() error {
	alive := *s.Snapshot
	alive.Nodes = s.Snapshot.Filter(func(n *cluster.Node) bool { return !gate.IsDead(n) })
	watch := replicas.NewWatch(ctx, s.Client, &alive, master, replicas.Notes{Waiting: s.note, Skipped: func(string) {}}) // the verdict has those
	catchUp := watch.CatchUpAll
	if len(verdict.Risks) > 0 {
		watch.DropHanging, catchUp = true, watch.CatchUp
	}
	return func() error {
		if err := catchUp(ctx); err != nil {
			return replicaError{err}
		}
		return nil
	}
}
