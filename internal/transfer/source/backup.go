package source

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source/datafile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// OpenBackup verifies the backup in dir, and that binary knows the version of each file. The
// shards are loaded one at a time, so the machine needs memory only for the largest.
func OpenBackup(ctx context.Context, binary, dir string) (*Source, error) {
	opened, err := backup.Open(ctx, dir)
	if err != nil {
		return nil, err
	}
	shards := opened.Shards
	if err := checkVersions(ctx, binary, shards); err != nil {
		return nil, err
	}
	src := &Source{Kind: Backup, Name: dir, Warnings: opened.Warnings, Risks: opened.Risks, Unmovable: readOnly, Close: func() {}}
	shared := list.Union(shards, func(shard *backup.Shard) cluster.SlotSet { return shard.Shared })
	// A key of a shared slot can be in two files, and the owner's copy is the live one.
	onOwner := map[keyInDatabase]bool{}
	for _, shard := range shards {
		part := Part{
			Name: shard.Path, Unloaded: true, Keys: shard.Keys, shard: shard,
			Serves: func(db int, key string) bool {
				slot := cluster.KeySlot(key)
				return shard.Slots.Has(slot) || shard.Shared.Has(slot) && !onOwner[keyInDatabase{db, key}]
			},
			Visit: func(ctx context.Context, read Reader) error {
				return visitRDB(ctx, binary, shard.Path, datafile.Link, read)
			},
		}
		if leaving := shard.Slots.Intersect(shared); !leaving.IsZero() {
			if err := part.eachKeyIn(ctx, leaving, func(key keyInDatabase) { onOwner[key] = true }); err != nil {
				return nil, err
			}
		}
		src.Parts = append(src.Parts, part)
	}
	return src, nil
}

func checkVersions(ctx context.Context, binary string, shards []*backup.Shard) error {
	byVersion := list.GroupBy(shards, func(shard *backup.Shard) rdb.Header { return shard.Header })
	return list.Try(byVersion, func(alike []*backup.Shard) error {
		shard := alike[0]
		stage := func(_, dir string) error { return os.WriteFile(datafile.RDB.In(dir), shard.Header.EmptyFile(), 0o600) }
		return visitRDB(ctx, binary, shard.Path, stage, func(context.Context, cluster.Conn) error { return nil })
	})
}

// visitRDB reads a temporary server that has loaded what stage puts into its directory.
func visitRDB(ctx context.Context, binary, path string, stage func(path, dir string) error, read Reader) error {
	server, err := newLocal()
	if err != nil {
		return err
	}
	defer server.close()
	if err = stage(path, server.dir); err == nil {
		err = server.start(ctx, binary)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return read(ctx, server.Conn)
}

// TryLoading loads each part of a backup, as a restore would, and counts its keys.
func (s *Source) TryLoading(ctx context.Context) error {
	for i, part := range s.Parts {
		if err := part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
			info, err := server.Info(ctx, "keyspace")
			s.Parts[i].Keys = layout.KeysByDatabase(info)
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

type keyInDatabase struct {
	db  int
	key string
}

func (p Part) eachKeyIn(ctx context.Context, slots cluster.SlotSet, take func(keyInDatabase)) error {
	return p.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
		info, err := server.Info(ctx, "keyspace")
		if err != nil {
			return err
		}
		return list.Try(info.Databases(), func(db int) error {
			return wire.Scan(ctx, server.Database(db), keyname.Patterns{}, time.Minute, func(keys []string) error {
				for _, key := range list.Filter(keys, func(key string) bool { return slots.Has(cluster.KeySlot(key)) }) {
					take(keyInDatabase{db, strings.Clone(key)})
				}
				return nil
			})
		})
	})
}
