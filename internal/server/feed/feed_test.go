package feed

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestASuspendedFeedIsKnownAsOneAfterAHeartbeat(t *testing.T) {
	testbed.Needs(t, "client tracking", testbed.Version(t).AtLeast(6, 0))
	server := testbed.NewCluster(t, testbed.Layout{Masters: 1}).Masters[0]
	client := cluster.NewClient(cluster.Options{}, server.Address)
	defer client.Close()
	s, err := client.Observe(t.Context())
	testbed.Must(t, err)
	ctx, end := context.WithCancel(t.Context())
	defer end()
	f, err := Open(ctx, client.Conn(s.Entry), Tracking, time.Minute)
	testbed.Must(t, err)
	go func() { _ = f.Read(ctx, Handler{}) }() // it fails when the test ends

	testbed.Must(t, f.Suspend(ctx))
	testbed.Must(t, f.Sync(ctx))
	clients := server.Must("CLIENT", "LIST", "TYPE", "pubsub")
	if !slices.ContainsFunc(lease.ParseClients(clients), func(c lease.Client) bool { return c.Tracks }) {
		t.Errorf("a rival for the lock would leave this open: %s", clients)
	}
}
