package copier_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// oneServer is a target that is no cluster.
type oneServer struct{ master *target.Master }

func (s oneServer) Owner(string) *target.Master                       { return s.master }
func (oneServer) Pace(context.Context) error                          { return nil }
func (oneServer) AdmitDeletion(context.Context, *target.Master) error { return nil }

func (s oneServer) Reach(_ context.Context, _ string, try func(*target.Master, bool) error) error {
	return try(s.master, false)
}

func (oneServer) Dial(ctx context.Context, m *target.Master, db int) (*wire.Conn, error) {
	return wire.Dial(ctx, m.Database(db), time.Minute)
}

func (s oneServer) Run(ctx context.Context, db int, _ string, commands ...cluster.Command) cluster.Replies {
	return s.master.Database(db).Pipeline(ctx, commands...)
}

// The keys cover each way of copying: in a batch, as a streamed dump, by type, and by deletion.
func TestABacklogIsMirroredOntoAnyTarget(t *testing.T) {
	servers := testbed.StartSeveral(t, 2, testbed.Spec{Standalone: true})
	from, to := servers[0], servers[1]
	from.Must("SET", "string", "new")
	from.Must("HSET", "hash", "field", "value")
	from.Must("RPUSH", "streamed", testbed.Value(1, 3<<20))
	from.Must("RPUSH", "by-type", testbed.Value(2, 5<<20), testbed.Value(3, 5<<20))
	to.Must("MSET", "string", "old", "surplus", "old")
	keys := []string{"string", "hash", "streamed", "by-type", "surplus"}

	client := cluster.NewClient(cluster.Options{})
	defer client.Close()
	l, err := layout.Of(t.Context(), client.Dial(from.Address))
	testbed.Must(t, err)
	source := l.Servers[0]
	limits := target.Limits{Version: source.Info.Version(), MaxArgument: 512 << 20}
	options := copier.Options{Mirror: true, Replace: true, MaxDump: 8 << 20, Timeout: time.Minute}
	route := &copier.Route{
		Job:     copier.NewJob(oneServer{&target.Master{Conn: client.Dial(to.Address)}}, limits, options),
		Sources: []*copier.Source{copier.NewSource(t.Context(), source.Conn, source.Info, time.Minute, nil)},
		Layout:  l, Databases: []copier.Database{{}}, Report: func([]copier.Item, bool) {},
	}
	expectDifferences := func(want int) {
		t.Helper()
		c := copier.New(t.Context(), route)
		defer c.Close()
		if differing, err := c.Compare(t.Context(), keys); err != nil || len(differing) != want {
			t.Fatalf("got %d differences and %v, want %d", len(differing), err, want)
		}
	}
	expectDifferences(len(keys))

	names, pool := backlog.New(1<<20), make(copier.Pool)
	for _, key := range keys {
		names.Add([]byte(key))
	}
	ctx, stop := context.WithCancelCause(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop(nil)
	running.Go(func() { stop(pool.Work(ctx, route)) })
	running.Go(func() {
		stop(pool.Drain(ctx, names, func(ctx context.Context, c *copier.Copier, keys []string) error { return c.Copy(ctx, keys) }))
	})
	testbed.Eventually(t, func() error {
		if names.Stats().Keys > 0 {
			return errors.Join(errors.New("the backlog is not drained"), context.Cause(ctx))
		}
		return nil
	})
	expectDifferences(0)
	from.Contents().Expect(t, to.Contents())
}
