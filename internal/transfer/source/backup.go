package source

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/wire"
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
	src := &Source{Kind: Backup, Name: dir, Warnings: opened.Warnings, Risks: opened.Risks, InTurn: true, Unmovable: readOnly, Close: func() {}}
	var shared cluster.SlotSet
	for _, shard := range shards {
		shared = shared.Union(shard.Shared)
	}
	// A key of a shared slot can be in two files, and the owner's copy is the live one.
	onOwner := keySet{}
	for _, shard := range shards {
		part := Part{
			Name: shard.Path, Unloaded: true, Keys: shard.Keys,
			Serves: func(db int, key string) bool {
				slot := cluster.KeySlot(key)
				return shard.Slots.Has(slot) || shard.Shared.Has(slot) && !onOwner[keyInDatabase{db, key}]
			},
			Visit: func(ctx context.Context, read Reader) error {
				return visitRDB(ctx, binary, shard.Path, datafile.Link, read)
			},
		}
		if leaving := shard.Slots.Intersect(shared); !leaving.IsZero() {
			err := part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error { return onOwner.collect(ctx, server, leaving) })
			if err != nil {
				return nil, err
			}
		}
		src.Parts = append(src.Parts, part)
	}
	return src, nil
}

// checkVersions loads an empty snapshot of each version that the shards have.
func checkVersions(ctx context.Context, binary string, shards []backup.Shard) error {
	known := map[rdb.Header]bool{}
	for _, shard := range shards {
		if known[shard.Header] {
			continue
		}
		known[shard.Header] = true
		stage := func(_, dir string) error { return os.WriteFile(datafile.RDB.In(dir), shard.Header.EmptyFile(), 0o600) }
		if err := visitRDB(ctx, binary, shard.Path, stage, func(context.Context, cluster.Conn) error { return nil }); err != nil {
			return err
		}
	}
	return nil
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
		err := part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
			info, err := server.Info(ctx, "keyspace")
			s.Parts[i].Keys = layout.KeysByDatabase(info)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

type keyInDatabase struct {
	db  int
	key string
}

type keySet map[keyInDatabase]bool

// collect adds the keys that a standalone server has in the given slots.
func (s keySet) collect(ctx context.Context, server cluster.Conn, slots cluster.SlotSet) error {
	info, err := server.Info(ctx, "keyspace")
	for _, db := range info.Databases() {
		for keys, err := range wire.Scan(ctx, server.Database(db), "", time.Minute) {
			if err != nil {
				return err
			}
			for _, key := range keys {
				if slots.Has(cluster.KeySlot(key)) {
					s[keyInDatabase{db, strings.Clone(key)}] = true
				}
			}
		}
	}
	return err
}
