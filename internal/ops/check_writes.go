package ops

import (
	"context"
	"regexp"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	writeWindow = time.Second
	// CLIENT LIST would stall a server with more connections.
	maxClientsListed = 1000
)

// copierClient matches, in CLIENT LIST, the name of an rcm that moves or copies keys. Nothing
// else tells an import's SET from an application's.
var copierClient = regexp.MustCompile(`\bname=rcm:(import|restore|reshard|rebalance|fix|add-node|del-node):`)

// writeSample is a master's counters at one time.
type writeSample struct {
	at         time.Time
	offset     int64 // of its replication stream
	migrations int64 // the calls that have moved keys in or out, for any tool
	copier     bool  // an rcm that moves or copies keys is connected
}

func sampleWrites(ctx context.Context, conn cluster.Conn) (writeSample, error) {
	info, err := conn.Info(ctx, "clients", "commandstats", "replication")
	sample := writeSample{
		at: time.Now(), offset: info.Int("master_repl_offset"),
		migrations: info.IntPart("cmdstat_migrate", "calls") + info.IntPart("cmdstat_restore-asking", "calls"),
	}
	if err == nil && info.Int("connected_clients") <= maxClientsListed { // a refused CLIENT LIST reads as no clients
		sample.copier = copierClient.MatchString(conn.Do(ctx, "CLIENT", "LIST", "TYPE", "normal").Text())
	}
	return sample, err
}

// measureWrites returns the bytes a second that applications add to each master's replication
// stream. The rates in INFO will not do, since they still show a move that has just ended. It
// leaves out a master whose keys are being moved or copied, and one that stops answering.
func measureWrites(ctx context.Context, client *cluster.Client, masters []*cluster.Node) map[cluster.NodeID]int64 {
	type reading struct {
		writeSample
		usable bool
	}
	read := func() []reading {
		return cluster.AskAll(masters, func(master *cluster.Node) reading {
			sample, err := sampleWrites(ctx, client.Conn(master))
			return reading{sample, err == nil && !sample.copier}
		})
	}
	if len(masters) == 0 {
		return nil
	}
	before := read()
	if poll.Sleep(ctx, writeWindow) != nil {
		return nil
	}
	rates := map[cluster.NodeID]int64{}
	for i, after := range read() {
		if before := before[i]; before.usable && after.usable && before.migrations == after.migrations {
			rates[masters[i].ID] = int64(float64(after.offset-before.offset) / after.at.Sub(before.at).Seconds())
		}
	}
	return rates
}
