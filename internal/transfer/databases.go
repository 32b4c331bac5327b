package transfer

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Database is a database of the source that holds keys.
type Database struct {
	From, To int
	Keys     int64 // 0 if the source does not count them
	Copied   bool
}

// picked returns the one database to copy, or nil for all that the target has.
func (p *Plan) picked() *int { return cmp.Or(p.Options.Database, p.Source.Database) }

// mapDatabases decides where each database goes, given its number of keys: to the same
// number if the target has that, or else to database 0 if the user picked it. The one
// database of a proxy always goes to 0.
func (p *Plan) mapDatabases(ctx context.Context, keys map[int]int64) (databases []Database, err error) {
	picked := p.picked()
	for _, from := range slices.Sorted(maps.Keys(keys)) {
		db := Database{From: from, Keys: keys[from], Copied: picked != nil && *picked == from}
		if p.Source.Database == nil && (picked == nil || db.Copied) {
			switch has, err := p.target.hasDatabase(ctx, from); {
			case err != nil:
				return nil, err
			case has:
				db.To, db.Copied = from, true
			case picked == nil && p.Source.Kind == source.Backup: // a partial restore must be asked for
				return nil, fmt.Errorf("the backup has keys in database %d, which the target lacks; raise its cluster-databases, or pick one database with --db", from)
			}
		}
		databases = append(databases, db)
	}
	return databases, nil
}

// findDatabases returns the number of keys in each database of a server that has any. Kvrocks,
// Pika and some hosted servers count none in INFO, so only SCAN can tell that a database is empty.
func (p *Plan) findDatabases(ctx context.Context, server cluster.Conn, info cluster.Info) (map[int]int64, error) {
	keys := map[int]int64{}
	for _, db := range info.Databases() {
		keys[db] = info.KeysIn(db)
	}
	doubtful := []int{*cmp.Or(p.picked(), new(0))}
	if len(keys) == 0 {
		// A server that takes any number, as Kvrocks does, shows the same keys under each.
		const impossible, usual = 1 << 30, 16
		ignoresSelect, err := selects(ctx, server, impossible)
		if err != nil {
			return nil, err
		}
		for db := 0; db < usual && !ignoresSelect; db++ {
			doubtful = append(doubtful, db)
		}
	}
	slices.Sort(doubtful)
	for _, db := range slices.Compact(doubtful) {
		if keys[db] > 0 {
			continue
		}
		if exists, err := selects(ctx, server, db); !exists {
			return keys, err
		}
		switch found, err := holdsKeys(ctx, server.Database(db)); {
		case err != nil:
			return nil, err
		case found:
			keys[db] = server.Database(db).Do(ctx, "DBSIZE").Int()
		}
	}
	return keys, nil
}

// selects reports whether a server has a database.
func selects(ctx context.Context, server cluster.Conn, db int) (bool, error) {
	if db == 0 {
		return true, nil
	}
	// The second command keeps the pooled connection as it was.
	err := server.Pipeline(ctx, cluster.Command{"SELECT", strconv.Itoa(db)}, cluster.Command{"SELECT", "0"})[0].Err
	if cluster.Refused(err) && !nodestate.OfError(err).Transient() {
		return false, nil
	}
	return err == nil, err
}

func holdsKeys(ctx context.Context, database cluster.Conn) (bool, error) {
	for cursor := "0"; ; {
		reply := database.Do(ctx, "SCAN", cursor, "COUNT", strconv.Itoa(maxBatchKeys))
		page := reply.Items()
		if len(page) != 2 {
			return false, cmp.Or(reply.Err, errOddScan)
		}
		if cursor = page[0].Text(); cursor == "0" || len(page[1].Items()) > 0 {
			return len(page[1].Items()) > 0, nil
		}
	}
}
