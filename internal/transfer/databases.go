package transfer

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Database is a database of the source that holds keys.
type Database struct {
	From, To int
	Keys     int64 // 0 if the source does not count them
	Copied   bool
}

// copied returns the databases that are copied.
func copied(databases []Database) (routed []copier.Database) {
	for _, db := range databases {
		if db.Copied {
			routed = append(routed, copier.Database{From: db.From, To: db.To})
		}
	}
	return routed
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
			has, err := each.Map(p.target.Masters, func(m *target.Master) (bool, error) { return selects(ctx, m.Conn, from) })
			if err != nil {
				return nil, err
			}
			if !slices.Contains(has, false) {
				db.To, db.Copied = from, true
			}
		}
		databases = append(databases, db)
	}
	return databases, nil
}

// LeavingOut returns the risk of not copying a database, unless the user has picked another.
func (p *Plan) LeavingOut(db Database) []risk.Risk {
	if db.Copied || p.Options.Database != nil {
		return nil
	}
	keys, why := "keys", "the cluster has no such database"
	if db.Keys > 0 {
		keys = phrase.Count(db.Keys, "key")
	}
	if p.Source.Database != nil {
		why = fmt.Sprint("the pool uses database ", *p.Source.Database)
	}
	return []risk.Risk{{
		Code: DatabaseLeftOut, Flag: risk.Partial, Subject: strconv.Itoa(db.From), Remedy: "pick one database with --db",
		Message: fmt.Sprintf("database %d holds %s and is left out, since %s", db.From, keys, why),
	}}
}

// leftOutOn returns the risks of the databases that are left out of one server. A database in which
// no key matches is no risk, unless writes are followed, since one could add such a key.
func (p *Plan) leftOutOn(ctx context.Context, server cluster.Conn, info cluster.Info, databases []Database) (risks []risk.Risk, err error) {
	for _, db := range databases {
		leftOut := p.LeavingOut(db)
		if leftOut != nil && p.Options.Match != "" && !p.Options.Follow {
			keys, err := p.firstKeys(ctx, server.Database(db.From), p.Options.Match)
			if err != nil {
				return nil, err
			}
			if len(keys) == 0 {
				continue
			}
		}
		risks = append(risks, leftOut...)
	}
	if p.picked() == nil && info["run_id"] == "" && compat.Is(trySelect(ctx, server, 1), compat.Denied) {
		risks = append(risks, risk.Risk{
			Code: DatabaseLeftOut, Flag: risk.Partial, Remedy: "allow INFO, or pick database 0 with --db 0",
			Message: fmt.Sprintf("INFO and SELECT are denied on %s, so any keys in other databases than 0 are left out", server.Address()),
		})
	}
	return risks, nil
}

// findDatabases returns the number of keys in each database of a server that has any. Kvrocks,
// Pika and some hosted servers count none in INFO, so only SCAN can tell that a database is empty.
func (p *Plan) findDatabases(ctx context.Context, server cluster.Conn, info cluster.Info) (map[int]int64, error) {
	keys := layout.KeysByDatabase(info)
	// probe reports whether the server has the database.
	probe := func(db int) (bool, error) {
		if exists, err := selects(ctx, server, db); !exists || keys[db] > 0 {
			return exists, err
		}
		found, err := p.firstKeys(ctx, server.Database(db), "")
		if len(found) > 0 {
			keys[db] = server.Database(db).Do(ctx, "DBSIZE").Int()
		}
		return true, err
	}
	if len(keys) > 0 {
		_, err := probe(*cmp.Or(p.picked(), new(0)))
		return keys, err
	}
	// A server that takes any number, as Kvrocks does, shows the same keys under each.
	const impossible, usual = 1 << 30, 16
	ignoresSelect, err := selects(ctx, server, impossible)
	// A server that shows INFO is most likely empty, and may have thousands of databases.
	for db, more := 0, !ignoresSelect; more && err == nil && (db < usual || info["run_id"] == ""); db++ {
		more, err = probe(db)
	}
	if err == nil {
		_, err = probe(*cmp.Or(p.picked(), new(0)))
	}
	return keys, err
}

// selects reports whether a server has a database.
func selects(ctx context.Context, server cluster.Conn, db int) (bool, error) {
	if db == 0 {
		return true, nil
	}
	err := trySelect(ctx, server, db)
	if cluster.Refused(err) && !nodestate.OfError(err).Transient() {
		return false, nil
	}
	return err == nil, err
}

func trySelect(ctx context.Context, server cluster.Conn, db int) error {
	// The second command puts the pooled connection back on database 0.
	return server.Pipeline(ctx, cluster.Command{"SELECT", strconv.Itoa(db)}, cluster.Command{"SELECT", "0"})[0].Err
}

// firstKeys returns the first page of a scan that has any keys.
func (p *Plan) firstKeys(ctx context.Context, database cluster.Conn, match string) ([]string, error) {
	for keys, err := range wire.Scan(ctx, database, match, p.Options.Timeout) {
		if err != nil || len(keys) > 0 {
			return keys, err
		}
	}
	return nil, nil
}
