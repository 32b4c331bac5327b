package source

import (
	"context"

	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// OpenBackup verifies the backup in dir. Its shards are loaded one at a time, so
// the machine needs memory only for the largest.
func OpenBackup(ctx context.Context, binary, dir string) (*Source, error) {
	shards, warnings, err := backup.Open(ctx, dir)
	if err != nil {
		return nil, err
	}
	src := &Source{Kind: Backup, Name: dir, Warnings: warnings, InTurn: true, Unmovable: readOnly, Close: func() {}}
	var open cluster.SlotSet
	for _, shard := range shards {
		open = open.Union(shard.Importing)
	}
	// While a slot moves, a key can be on both sides, and the owner's copy is the live one.
	onOwner := keySet{}
	for _, shard := range shards {
		part := Part{
			Name: shard.Path, Unloaded: true, Keys: shard.Keys,
			Serves: func(db int, key string) bool {
				slot := cluster.KeySlot(key)
				return shard.Slots.Has(slot) || shard.Importing.Has(slot) && !onOwner[keyInDatabase{db, key}]
			},
			Visit: func(ctx context.Context, read Reader) error {
				server, unload, err := load(ctx, binary, shard.Path)
				if err != nil {
					return err
				}
				defer unload()
				return read(ctx, server)
			},
		}
		if leaving := shard.Slots.Intersect(open); !leaving.IsZero() {
			err := part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error { return onOwner.collect(ctx, server, leaving) })
			if err != nil {
				return nil, err
			}
		}
		src.Parts = append(src.Parts, part)
	}
	return src, nil
}

type keyInDatabase struct {
	db  int
	key string
}

type keySet map[keyInDatabase]bool

// collect adds the keys that a standalone server has in the given slots.
func (s keySet) collect(ctx context.Context, server cluster.Conn, slots cluster.SlotSet) error {
	info, err := server.Info(ctx, "keyspace")
	if err != nil {
		return err
	}
	for _, db := range info.Databases() {
		for cursor, more := "0", true; more; more = cursor != "0" {
			page := server.Database(db).Do(ctx, "SCAN", cursor, "COUNT", "10000")
			if page.Err != nil {
				return page.Err
			}
			cursor = page.Items()[0].Text()
			for _, key := range page.Items()[1].Strings() {
				if slots.Has(cluster.KeySlot(key)) {
					s[keyInDatabase{db, key}] = true
				}
			}
		}
	}
	return nil
}
