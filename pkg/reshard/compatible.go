package reshard

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// checkCompatible refuses a target that could not load the source's keys.
func checkCompatible(ctx context.Context, source, target migrate.End) error {
	from, to := source.Info.Version(), target.Info.Version()
	if !canLoad(from, to, target.Settings["rdb-version-check"] == "relaxed") {
		return fmt.Errorf("%s runs %s, which cannot load the dump format of %s on %s; upgrade the target first", target, to, from, source)
	}
	for _, database := range source.Info.Databases() {
		if database == 0 {
			continue
		}
		if err := target.Conn.Database(database).Do(ctx, "PING").Err; err != nil {
			return fmt.Errorf("%s has keys in database %d, which the target must have too: %w", source, database, err)
		}
	}
	needed, err := modulesOf(ctx, source)
	if err != nil || len(needed) == 0 {
		return err
	}
	loaded, err := modulesOf(ctx, target)
	if err != nil {
		return err
	}
	for _, module := range needed {
		if !slices.Contains(loaded, module) {
			return fmt.Errorf("%s has the module %q and %s does not, so its keys could not be loaded; load it there first", source, module, target)
		}
	}
	return nil
}

// Valkey 9 numbers its formats from here, clear of those of Redis.
const firstValkeyFormat = 80

// dumpFormat returns the version that a server stamps on each key that it sends.
// Later releases are taken to write the last known one; if they do not, the
// first MIGRATE is refused with its keys intact.
func dumpFormat(v cluster.Version) int {
	switch {
	case v.Valkey && v.AtLeast(9, 0):
		return firstValkeyFormat
	case v.Valkey:
		return 11
	case v.AtLeast(8, 6):
		return 13
	case v.AtLeast(7, 4):
		return 12
	case v.AtLeast(7, 2):
		return 11
	case v.AtLeast(7, 0):
		return 10
	}
	return 9
}

func canLoad(from, to cluster.Version, relaxed bool) bool {
	const lastSharedFormat = 11
	format := dumpFormat(from)
	switch {
	case from.Major == 0 || to.Major == 0 || relaxed:
		return true
	case from.Valkey != to.Valkey && format > lastSharedFormat:
		return false
	}
	return format <= dumpFormat(to)
}

func modulesOf(ctx context.Context, node migrate.End) ([]string, error) {
	modules := node.Info.Modules()
	if !node.Info.Version().AtLeast(6, 0) {
		reply := node.Conn.Do(ctx, "MODULE", "LIST")
		if reply.Err != nil && !cluster.Unavailable(reply.Err) {
			return nil, reply.Err
		}
		for _, module := range reply.Items() {
			modules[module.Fields()["name"].Text()] = ""
		}
	}
	delete(modules, "lua") // Valkey's scripting engine, which has no keys
	return slices.Sorted(maps.Keys(modules)), nil
}
