package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// inventory is what one server of the source holds.
type inventory struct {
	info      cluster.Info
	databases []Database
	libraries map[string]string // code by name
	risks     []risk.Risk
}

// inspectPart is for planning.
func (p *Plan) inspectPart(ctx context.Context, part source.Part) (s inventory, err error) {
	if part.Unloaded {
		s.databases, err = p.mapDatabases(ctx, part.Keys)
		for _, db := range s.databases {
			if p.Options.Match == "" { // or else only the loaded file can tell
				s.risks = append(s.risks, p.LeavingOut(db)...)
			}
		}
		return s, err
	}
	err = part.Visit(ctx, func(ctx context.Context, server cluster.Conn) (err error) {
		if s, err = p.inspectServer(ctx, server); err != nil {
			return err
		}
		unserved, err := p.sampleStrays(ctx, part, server)
		s.risks = slices.Concat(s.risks, unserved, p.newHeadroom(ctx, server, s.info).risks(ctx))
		return err
	})
	return s, err
}

// ErrSameCluster means that the source is a node of the target.
var ErrSameCluster = errors.New("the source and the target are the same cluster")

func (p *Plan) inspectServer(ctx context.Context, server cluster.Conn) (s inventory, err error) {
	if s.info, err = layout.Describe(ctx, server); err != nil {
		return s, err
	}
	if s.info.Int("cluster_enabled") == 1 && p.target.snapshot.Node(cluster.NodeID(server.Do(ctx, "CLUSTER", "MYID").Text())) != nil {
		return s, ErrSameCluster
	}
	keys, err := p.findDatabases(ctx, server, s.info)
	if err != nil {
		return s, err
	}
	if s.databases, err = p.mapDatabases(ctx, keys); err != nil {
		return s, err
	}
	leftOut, err := p.leftOutOn(ctx, server, s.info, s.databases)
	if err != nil {
		return s, err
	}
	s.libraries, s.risks, err = sourceLibraries(ctx, server)
	s.risks = append(leftOut, s.risks...)
	return s, err
}

// confirmUnbroken fails if a server has loaded other data since its inventory was taken, because
// a scan then misses keys. It notes whether clients have written to the server meanwhile.
func (j *job) confirmUnbroken(ctx context.Context, server cluster.Conn, before cluster.Info, ownChanges int64) error {
	if j.Source.Kind == source.File || j.Source.Kind == source.Backup {
		return nil
	}
	after, err := layout.Describe(ctx, server)
	if err != nil {
		return err
	}
	if before["run_id"] != "" && !layout.Continues(after, before, before.Int("master_repl_offset")) {
		return layout.HistoryError(fmt.Sprintf("%s has restarted or synced from another master while it was read, so keys may be missing", server.Address()))
	}
	j.tally.addWrites(writesBetween(before, after, ownChanges))
	return nil
}
