//go:build bench

package bench

import (
	"os"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func allCases() []benchCase {
	const (
		roundTrip = 2500 * time.Microsecond
		ahead     = "ahead, p99 10 ms"
	)
	var (
		ours      = tool{kind: rcm, name: "rcm", path: *rcmPath}
		cli       = tool{kind: redisCLI, name: "redis-cli", path: "redis-cli"}
		pipelined = tool{kind: redisCLI, name: "redis-cli, pipeline 1000", path: "redis-cli", flags: []string{"--cluster-pipeline", "1000"}}
		valkeyCLI = tool{kind: redisCLI, name: "valkey-cli", path: os.Getenv("RCM_BENCH_VALKEY_CLI")}
		shake     = os.Getenv("RCM_BENCH_REDIS_SHAKE")

		alone     = []tool{ours}
		pair      = []tool{ours, cli}
		movers    = []tool{ours, cli, pipelined}
		importers = []tool{ours, cli, {kind: shakeSync, name: "RedisShake sync", path: shake}, {kind: shakeScan, name: "RedisShake scan", path: shake}}
		atomic    = ours.with("--atomic", "always")
		byMigrate = ours.with("--atomic", "never")

		million    = smallKeys(1_000_000)
		addOne     = move{data: million, from: 3, to: 4, traffic: oneWriter}
		production = move{data: dataset{prefix: "key:", count: 650_000, size: 100, hashes: 20_000}, from: 3, to: 4, durable: true, traffic: multiKey}
	)
	var sweep []benchCase
	for _, stall := range []string{"1ms", "5ms", "10ms", "25ms", "100ms"} {
		sweep = append(sweep, benchCase{
			name: "stall-" + stall, title: "production, `--max-stall " + stall + "`",
			work: production, tools: []tool{ours.with("--max-stall", stall)},
		})
	}
	return slices.Concat([]benchCase{
		{name: "production", title: "production", target: "3x, no failed call, p99 8 ms", work: production, tools: pair},
		{
			name: "production-valkey", title: "production, MIGRATE on Valkey 9", target: "3x, no failed call",
			work: production, tools: []tool{byMigrate, valkeyCLI}, serverVariable: "RCM_BENCH_VALKEY",
		},
		{
			name: "production-valkey-atomic", title: "production, atomic on Valkey 9", target: "1.3x, slowest call no worse",
			work: production, tools: []tool{atomic, valkeyCLI.with("--cluster-use-atomic-slot-migration")}, serverVariable: "RCM_BENCH_VALKEY",
		},
		{
			name: "production-redis8", title: "production, MIGRATE on Redis 8", target: "no failed call",
			work: production, tools: []tool{byMigrate, cli}, serverVariable: "RCM_BENCH_REDIS_8",
		},
		{
			name: "production-redis8-atomic", title: "production, atomic on Redis 8", target: "no failed call",
			work: production, tools: []tool{atomic, cli}, serverVariable: "RCM_BENCH_REDIS_8",
		},
		{name: "move-1m", title: "3 to 4 masters, 1M keys", target: "3.5x, p99 6 ms", work: addOne, tools: movers},
		{name: "move-idle", title: "3 to 4 masters, 1M keys, no client", target: "5x", work: move{data: million, from: 3, to: 4}, tools: pair},
		{name: "move-empty", title: "3 to 4 masters, no keys", target: "7x", work: move{from: 3, to: 4}, tools: movers},
		{
			name: "move-far", title: "384 slots of 1M keys, 2.5 ms round trip", target: "25x, no more failed calls",
			work: move{data: million, from: 3, to: 4, slots: 384, roundTrip: roundTrip, traffic: multiKey}, tools: movers,
		},
		{name: "move-3to6", title: "3 to 6 masters, 1M keys", target: ahead, work: move{data: million, from: 3, to: 6, traffic: oneWriter}, tools: movers},
		{name: "move-6to3", title: "6 to 3 masters, 1M keys", target: ahead, work: move{data: million, from: 6, to: 3, traffic: oneWriter}, tools: movers},
		{
			name: "move-16kb", title: "3 to 4 masters, 50k values of 16 KB", target: ahead,
			work: move{data: dataset{prefix: "key:", count: 50_000, size: 16 << 10}, from: 3, to: 4, traffic: oneWriter}, tools: movers,
		},
		{
			name: "move-one-slot", title: "one slot with 1M keys", target: ahead,
			work: move{data: dataset{prefix: testbed.KeyIn(0, ":"), count: million.count, size: million.size}, from: 3, to: 4, slots: 1, traffic: oneWriter}, tools: movers,
		},
		{
			name: "move-10m", title: "3 to 4 masters, 10M keys", target: "1.5x a key, 100 MB", tenfoldOf: "move-1m",
			work: move{data: smallKeys(10_000_000), from: 3, to: 4, traffic: oneWriter}, tools: alone,
		},
	}, sweep, []benchCase{
		{name: "import-200k", title: "import 200k keys", target: "15x, 2x RedisShake", work: importKeys{smallKeys(200_000)}, tools: importers},
		{name: "import-1m", title: "import 1M keys", target: "15x, 2x RedisShake", work: importKeys{million}, tools: importers},
		{
			name: "import-10m", title: "import 10M keys", target: "1.5x a key, 100 MB", tenfoldOf: "import-1m",
			work: importKeys{smallKeys(10_000_000)}, tools: alone,
		},
		{
			name: "follow-1m", title: "follow 1M keys: first copy, then lag", target: "2x RedisShake, lag 100 ms, 100 MB",
			work: followWrites{million}, tools: []tool{ours, {kind: shakeFollow, name: "RedisShake sync", path: shake}},
		},
		{name: "cutover-1m", title: "copy, compare and cut over 1M keys under writes", target: "pause 500 ms, 100 MB", work: cutOver{million}, tools: alone},
		{name: "create-30", title: "create 30 nodes", target: "5x", work: create{nodes: 30}, tools: pair},
		{name: "create-100", title: "create 100 nodes", target: "4x", work: create{nodes: 100}, tools: pair},
		{name: "check-owners", title: "`check --search-multiple-owners`, 30 nodes, 100k keys", target: "20x", work: &check{nodes: 30, searchOwners: true, data: smallKeys(100_000)}, tools: pair},
		{name: "check-100", title: "`check`, 100 nodes", target: "1x", work: &check{nodes: 100}, tools: pair},
		{name: "check-far", title: "`check`, 100 nodes, 2.5 ms round trip", target: "5x", work: &check{nodes: 100, roundTrip: roundTrip}, tools: pair},
	})
}
