package source

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a server that does not show all that it holds.
const (
	DatabaseLeftOut risk.Code = "database-left-out"
	hiddenFunctions risk.Code = "hidden-functions"
)

// Databases returns the number of keys in each database of a server that has any. Kvrocks,
// Pika and some hosted servers count none in INFO, so only SCAN can tell that a database is empty.
func Databases(ctx context.Context, server cluster.Conn, info cluster.Info, picked *int, timeout time.Duration) (keys map[int]int64, err error) {
	keys = layout.KeysByDatabase(info)
	// probe reports whether the server has the database.
	probe := func(db int) (bool, error) {
		if exists, err := Selects(ctx, server, db); !exists || keys[db] > 0 {
			return exists, err
		}
		found, err := FirstKeys(ctx, server.Database(db), keyname.Patterns{}, timeout)
		if len(found) > 0 {
			keys[db] = server.Database(db).Do(ctx, "DBSIZE").Int()
		}
		return true, err
	}
	if len(keys) == 0 {
		// A server that takes any number, as Kvrocks does, shows the same keys under each.
		const impossible, usual = 1 << 30, 16
		var ignoresSelect bool
		ignoresSelect, err = Selects(ctx, server, impossible)
		// A server that shows INFO is most likely empty, and may have thousands of databases.
		for db, more := 0, !ignoresSelect; more && err == nil && (db < usual || info["run_id"] == ""); db++ {
			more, err = probe(db)
		}
	}
	if err == nil {
		_, err = probe(*cmp.Or(picked, new(0)))
	}
	return keys, err
}

// Selects reports whether a server has a database.
func Selects(ctx context.Context, server cluster.Conn, db int) (bool, error) {
	if db == 0 {
		return true, nil
	}
	err := pipeline.TrySelect(ctx, server, db)
	if cluster.Refused(err) && !nodestate.OfError(err).Transient() {
		return false, nil
	}
	return err == nil, err
}

// FirstKeys returns the first page of a scan that has any keys.
func FirstKeys(ctx context.Context, database cluster.Conn, patterns keyname.Patterns, timeout time.Duration) (first []string, err error) {
	errFound := errors.New("found")
	err = wire.Scan(ctx, database, patterns, timeout, func(keys []string) error {
		if first = keys; len(first) > 0 {
			return errFound
		}
		return nil
	})
	if len(first) > 0 {
		err = nil
	}
	return first, err
}

// HiddenDatabases returns the risk that a server has keys in databases that rcm cannot find.
func HiddenDatabases(ctx context.Context, server cluster.Conn, info cluster.Info) []risk.Risk {
	if info["run_id"] != "" || !compat.Is(pipeline.TrySelect(ctx, server, 1), compat.Denied) {
		return nil
	}
	message := fmt.Sprintf("INFO and SELECT are denied on %s, so any keys in other databases than 0 are left out", server.Address())
	return []risk.Risk{{Code: DatabaseLeftOut, Flag: risk.Partial, Remedy: "allow INFO, or pick database 0 with --db 0", Message: message}}
}

// Libraries returns the code of each function library of a server, or the risk that it hides some.
func Libraries(ctx context.Context, server cluster.Conn) (map[string]string, []risk.Risk, error) {
	libraries, refusal := compat.Libraries(ctx, server)
	if !compat.Barred(refusal) {
		return libraries, nil, refusal
	}
	info, err := layout.Describe(ctx, server, "server", "memory")
	which := "any function libraries"
	switch count, counted := info["number_of_libraries"]; {
	case err != nil, count == "0":
		return nil, nil, err
	case counted:
		which = "its " + phrase.Count(info.Int("number_of_libraries"), "function library")
	case compat.Is(refusal, compat.UnknownCommand) || !compat.Functions.In(info.Version()):
		return nil, nil, nil
	}
	message := fmt.Sprintf("%s refuses FUNCTION LIST, so %s would be left out", server.Address(), which)
	return nil, []risk.Risk{{Code: hiddenFunctions, Flag: risk.Partial, Remedy: "allow that command", Message: message}}, nil
}
