package migrate

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// CopyBack gives a master every key that its replica has in the slots, and returns their
// number. The master must be importing the slots, and no client may be served in them.
func CopyBack(ctx context.Context, replica Reader, master Endpoint, slots cluster.SlotSet) (copied int, err error) {
	err = replica.forEachBatch(ctx, slots, func(database int, keys []string) error {
		var reads, writes []cluster.Command
		for _, key := range keys {
			reads = append(reads, cluster.Command{"DUMP", key}, cluster.Command{"PTTL", key})
		}
		replies := replica.database(database).run(ctx, reads...)
		if err := replies.Err(); err != nil {
			return err
		}
		for i, pair := range slices.Collect(slices.Chunk(replies, 2)) {
			payload, ttl := pair[0], pair[1].Int()
			if ttl == -1 || ttl > 0 {
				// Without REPLACE the replica would reject the command, since it has the key.
				writes = append(writes, cluster.Command{"RESTORE-ASKING", keys[i], strconv.FormatInt(max(ttl, 0), 10), payload.Text(), "REPLACE"})
				copied++
				continue
			}
			// A replica keeps an expired key until its master deletes it.
			writes = append(writes, cluster.Command{"ASKING"}, cluster.Command{"SET", keys[i], "", "PX", "1"}, cluster.Command{"ASKING"}, cluster.Command{"DEL", keys[i]})
		}
		return master.Conn.Database(database).Pipeline(ctx, writes...).Err()
	})
	return copied, err
}
