package source

import (
	"cmp"
	"context"
	"slices"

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
	// While a slot moves, a key can be on both sides. The owner's copy is the
	// live one, so it must come last.
	slices.SortStableFunc(shards, func(a, b backup.Shard) int { return cmp.Compare(b.Importing.Len(), a.Importing.Len()) })

	src := &Source{Kind: Backup, Name: dir, Warnings: warnings, Overlapping: true, Close: func() {}}
	for _, shard := range shards {
		served := shard.Slots.Union(shard.Importing)
		src.Parts = append(src.Parts, Part{
			Name: shard.Path, Unloaded: true, Keys: shard.Keys,
			Serves: func(key string) bool { return served.Has(cluster.KeySlot(key)) },
			Visit: func(ctx context.Context, read Reader) error {
				server, unload, err := load(ctx, binary, shard.Path)
				if err != nil {
					return err
				}
				defer unload()
				return read(ctx, server)
			},
		})
	}
	return src, nil
}
