package rescue

import (
	"context"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// listingSize is about how many keys are listed at a time.
const listingSize = 1024

// Reader reads keys from a master or a replica, even if its cluster is down.
type Reader struct {
	node *cluster.Node
	conn pipeline.Override
}

// NewReader returns a reader for a live node.
func NewReader(ctx context.Context, client *cluster.Client, node *cluster.Node) (Reader, error) {
	conn, err := pipeline.NewOverride(ctx, client.Conn(node), map[string]string{"cluster-allow-reads-when-down": "yes", "replica-serve-stale-data": "yes"})
	return Reader{node, conn}, err
}

// CanRead reports whether a [Reader] works on a node. It needs rights that a user
// may lack and, while the cluster is down, a setting that Redis 5 lacks.
func CanRead(ctx context.Context, client *cluster.Client, node *cluster.Node) bool {
	slots := ReadableSlots(node).Minus(node.View.Open())
	reader, err := NewReader(ctx, client, node)
	return err == nil && !slots.IsZero() && reader.dump(ctx, []string{keyname.InAny(slots, "rcm:none")}).Err() == nil
}

// ReadableSlots returns the slots that a [Reader] can read on a node without a redirect.
func ReadableSlots(node *cluster.Node) cluster.SlotSet {
	if master := node.View.Member(node.MasterID); node.IsReplica() && master != nil {
		return master.Slots
	}
	return node.Slots.Union(node.View.Open())
}

func (r Reader) database(number int) Reader {
	r.conn.Conn = r.conn.Database(number)
	return r
}

// run leaves the connection as it found it, since others will use it.
func (r Reader) run(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	if r.node.IsReplica() {
		all := append(append([]cluster.Command{{"READONLY"}}, commands...), cluster.Command{"READWRITE"})
		return r.conn.Pipeline(ctx, all...)[1 : 1+len(commands)]
	}
	replies, _ := pipeline.TryAsking(ctx, r.conn, commands...)
	return replies
}

// forEachBatch lists the keys of slots in every database, in batches whose values fit in memory.
func (r Reader) forEachBatch(ctx context.Context, slots cluster.SlotSet, visit func(database int, keys []string) error) error {
	batch := batchSize(r.node)
	slotsPerListing := min(max(listingSize*int64(slots.Len())/max(r.node.Info.Keys(), 1), 1), listingSize)
	for _, database := range slotstats.Databases(r.node) {
		for chunk := range slices.Chunk(slices.Collect(slots.All()), int(slotsPerListing)) {
			keys, err := listAll(ctx, r.conn.Conn, database, chunk)
			if err != nil {
				return err
			}
			for keys := range slices.Chunk(keys, batch) {
				if ctx.Err() != nil {
					return context.Cause(ctx)
				}
				if err := visit(database, keys); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// listAll takes each slot whole, since a listing cannot be continued.
func listAll(ctx context.Context, conn cluster.Conn, database int, slots []cluster.Slot) (keys []string, err error) {
	counts, err := slotstats.Count(ctx, conn, []int{database}, cluster.SlotsOf(slots...))
	if err != nil {
		return nil, err
	}
	return slotstats.List(ctx, conn.Database(database), slices.Collect(maps.Keys(counts)), func(slot cluster.Slot) int { return int(counts[slot]) })
}

func (r Reader) dump(ctx context.Context, keys []string) cluster.Replies {
	return r.run(ctx, pipeline.ForKeys("DUMP", keys)...)
}

func (r Reader) fingerprint(ctx context.Context, key string) (content.Fingerprint, error) {
	kind := r.run(ctx, cluster.Command{"TYPE", key})[0]
	if kind.Err != nil {
		return content.Fingerprint{}, kind.Err
	}
	return content.Identify(ctx, content.Server{Run: r.run, Version: r.node.Info.Version()}, key, kind.Text())
}

// batchSize limits the values that are in memory together.
func batchSize(node *cluster.Node) int {
	return int(min(max((4<<20)/max(slotstats.BytesPerKey(node), 1), 1), listingSize))
}
