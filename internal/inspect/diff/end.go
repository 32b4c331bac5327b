package diff

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// end is a piece of one side while its servers are at hand. B's is the [copier.Target].
type end struct {
	Side
	*layout.Layout
	piece   source.Piece
	timeout time.Duration

	sources   []*copier.Source // one for each server, as are the masters
	masters   []*target.Master
	databases []int    // that have keys
	runners   sync.Map // by route
}

type route struct {
	master *target.Master
	db     int
	asking bool
}

func (e *end) Owner(key string) *target.Master { return e.masters[e.Layout.Owner(key)] }

func (e *end) Dial(ctx context.Context, m *target.Master, db int) (*wire.Conn, error) {
	return wire.DialKeptAlive(ctx, m.Database(db), e.timeout)
}

func (e *end) Reach(ctx context.Context, key string, try func(m *target.Master, asking bool) error) error {
	m, asking := e.Owner(key), false
	return poll.Schedule{Interval: time.Millisecond, MaxInterval: 100 * time.Millisecond, Timeout: e.timeout}.Retry(ctx, func(time.Duration) (bool, error) {
		err := try(m, asking)
		address, redirected := compat.Redirect(err)
		if !redirected {
			return compat.Begins(err, compat.TryAgain, compat.ClusterDown, compat.Busy), err
		}
		address.Host = cmp.Or(address.Host, m.Address().Host)
		next := e.Find(address)
		if next < 0 {
			return false, layout.ChangedError(fmt.Sprintf("%s is taking over slots", address))
		}
		if m, asking = e.masters[next], compat.Begins(err, compat.Ask); !asking {
			_ = e.Confirm(ctx) // it learns the new owners, for later batches; the last check meets any failure
		}
		return true, err
	})
}

// Run uses no transaction, which a full server or a user who may only read would refuse.
func (e *end) Run(ctx context.Context, db int, key string, commands ...cluster.Command) (replies cluster.Replies) {
	if err := e.Reach(ctx, key, func(m *target.Master, asking bool) error {
		replies = e.runner(route{m, db, asking})(ctx, commands...)
		return replies.Err()
	}); err != nil {
		return slices.Repeat(cluster.Replies{{Err: err}}, len(commands))
	}
	return replies
}

func (e *end) runner(r route) pipeline.Run {
	run, known := e.runners.Load(r)
	if !known {
		run, _ = e.runners.LoadOrStore(r, pipeline.Coalesce(pipeline.Runner(r.master.Database(r.db), r.asking)))
	}
	return run.(pipeline.Run)
}

func (e *end) Pace(context.Context) error { return nil }

func (e *end) AdmitDeletion(context.Context, *target.Master) error { return errors.ErrUnsupported }

// numberOf returns the number under which the servers keep a database, or absent if they have none such.
func (e *end) numberOf(ctx context.Context, db int, picked bool) (int, error) {
	switch {
	case e.Kind == source.Twemproxy && db == 0:
		return *e.Source.Database, nil
	case e.Kind == source.Twemproxy:
		return absent, nil
	case *cmp.Or(e.Database, &db) == 0:
		return 0, nil
	}
	db = *cmp.Or(e.Database, &db)
	err := pipeline.TrySelect(ctx, e.Servers[0].Conn, db)
	// A user who may not select it must not be told that it is empty.
	mayHaveKeys := slices.Contains(e.databases, db) || picked && compat.Is(err, compat.Denied)
	if cluster.Refused(err) && !cluster.Transient(err) && !mayHaveKeys && e.Database == nil {
		return absent, nil
	}
	return db, err
}

func (e *end) oldestVersion() cluster.Version {
	oldest := e.Servers[0].Info.Version()
	for _, server := range e.Servers {
		if compat.Older(server.Info.Version(), oldest) {
			oldest = server.Info.Version()
		}
	}
	return oldest
}

func (e *end) hasNoTTLs(db int) bool {
	return list.Every(e.Servers, func(s layout.Server) bool { return copier.ShowsNoTTLs(s.Info, db) })
}

// hasKept reports whether a database has so many keys, and nothing was written since the layout was made.
func (e *end) hasKept(ctx context.Context, db int, keys int64) bool {
	const changes, lastSave = "rdb_changes_since_last_save", "rdb_last_save_time" // a save resets the count
	unchanged := cluster.AskAll(e.Servers, func(server layout.Server) bool {
		was := server.Info
		now, _ := server.Conn.Info(ctx, "persistence", "keyspace") // without it, nothing is known
		return was[changes] != "" && now[changes] == was[changes] && now[lastSave] == was[lastSave] && now.KeysIn(db) == was.KeysIn(db)
	})
	return !slices.Contains(unchanged, false) && keys == list.Sum(e.Servers, func(server layout.Server) int64 { return server.Info.KeysIn(db) })
}

// lacking returns the keys that are not seen to exist. A redirect is left to the copier.
func (e *end) lacking(ctx context.Context, db int, keys []string) (missing []string, err error) {
	for _, group := range list.GroupBy(keys, e.Layout.Owner) {
		server := e.Owner(group[0]).Database(db)
		if e.Kind != source.Cluster && server.Do(ctx, append([]string{"EXISTS"}, group...)...).Int() == int64(len(group)) {
			continue
		}
		for i, reply := range server.Pipeline(ctx, pipeline.ForKeys("EXISTS", group)...) {
			if reply.Err != nil && !cluster.Refused(reply.Err) {
				return nil, reply.Err
			}
			if reply.Int() == 0 {
				missing = append(missing, strings.Clone(group[i])) // or it would pin its whole page
			}
		}
	}
	return missing, nil
}
