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
		released  = tool{kind: otherRcm, name: "released rcm", path: os.Getenv("RCM_BENCH_RELEASED")}
		shake     = os.Getenv("RCM_BENCH_REDIS_SHAKE")

		alone     = []tool{ours}
		pair      = []tool{ours, cli}
		movers    = []tool{ours, cli, pipelined}
		importers = []tool{ours, cli, {kind: shakeSync, name: "RedisShake sync", path: shake}, {kind: shakeScan, name: "RedisShake scan", path: shake}}
		orIdle    = []tool{ours, {kind: idle, name: "no rcm", path: "sleep"}}
		three     = []tool{ours, released, cli}

		deleting   = []string{"--delete", "--match", "tmp:*", "--yes"}
		million    = smallKeys(1_000_000)
		addOne     = move{data: million, from: 3, to: 4, traffic: oneWriter}
		production = move{data: dataset{prefix: "key:", count: 650_000, size: 100, hashes: 20_000}, from: 3, to: 4, durable: true, traffic: multiKey}
		dense      = move{data: dataset{prefix: "key:", count: 128 * 6000, size: 100, slots: 128}, from: 3, to: 4, slots: 128, lowest: true, durable: true, traffic: multiKey}
		bigKey     = move{data: dataset{prefix: "key:", count: 100_000, size: 100, hashes: 1, bigHash: true}, from: 3, to: 4, slots: 128, lowest: true, durable: true, traffic: multiKey}
	)
	var onOthers []benchCase
	for _, server := range []struct {
		name, title, variable string
		peer                  tool
	}{
		{"redis74", "Redis 7.4", "RCM_BENCH_REDIS_7_4", cli},
		{"redis8", "Redis 8", "RCM_BENCH_REDIS_8", cli},
		{"valkey", "Valkey 9", "RCM_BENCH_VALKEY", valkeyCLI.with("--cluster-use-atomic-slot-migration")},
	} {
		for i, name := range []string{"production", "dense", "big-key"} {
			onOthers = append(onOthers, benchCase{
				name: name + "-" + server.name, title: name + ", " + server.title, target: "no failed call",
				work: []move{production, dense, bigKey}[i], tools: []tool{ours, released, server.peer}, serverVariable: server.variable,
			})
		}
	}
	var sweep []benchCase
	for _, stall := range []string{"1ms", "5ms", "10ms", "25ms", "100ms"} {
		sweep = append(sweep, benchCase{
			name: "stall-" + stall, title: "production, `--max-stall " + stall + "`",
			work: production, tools: []tool{ours.with("--max-stall", stall)},
		})
	}
	return slices.Concat([]benchCase{
		{name: "production", title: "production", target: "4x, 1.5x released, no failed call", work: production, tools: three},
		{name: "dense", title: "dense", target: "1x released, no failed call", work: dense, tools: three},
		{name: "big-key", title: "big key", target: "slowest call 100 ms", work: bigKey, tools: three},
	}, onOthers, []benchCase{
		{name: "move-1m", title: "3 to 4 masters, 1M keys", target: "3.5x, 1x released", work: addOne, tools: append(three, pipelined)},
		{name: "move-idle", title: "3 to 4 masters, 1M keys, no client", target: "5x", work: move{data: million, from: 3, to: 4}, tools: three},
		{name: "move-empty", title: "3 to 4 masters, no keys", target: "7x, 1x released", work: move{from: 3, to: 4}, tools: three},
		{
			name: "move-far", title: "384 slots of 1M keys, 2.5 ms round trip", target: "25x, 1x released",
			work: move{data: million, from: 3, to: 4, slots: 384, roundTrip: roundTrip, traffic: multiKey}, tools: append(three, pipelined),
		},
		{name: "grow", title: "`apply`, 3 shards to 5, production data", target: "no failed call", work: grow{production.data}, tools: pair},
		{name: "move-3to6", title: "3 to 6 masters, 1M keys", target: ahead, work: move{data: million, from: 3, to: 6, traffic: oneWriter}, tools: movers},
		{name: "move-6to3", title: "6 to 3 masters, 1M keys", target: ahead, work: move{data: million, from: 6, to: 3, traffic: oneWriter}, tools: movers},
		{
			name: "move-16kb", title: "3 to 4 masters, 50k values of 16 KB", target: ahead,
			work: move{data: dataset{prefix: "key:", count: 50_000, size: 16 << 10}, from: 3, to: 4, traffic: oneWriter}, tools: movers,
		},
		{
			name: "move-one-slot", title: "one slot with 1M keys", target: ahead,
			work: move{data: dataset{prefix: testbed.KeyIn(0, ":"), count: million.count, size: million.size}, from: 3, to: 4, slots: 1, lowest: true, traffic: oneWriter}, tools: movers,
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
		{
			name: "diff-1m", title: "`diff`, 1M keys", target: "1x import, 50 MB",
			work: compareKeys{million}, tools: []tool{ours, {kind: otherRcm, name: "rcm import", path: ours.path}},
		},
		{name: "diff-10m", title: "`diff`, 10M keys", target: "50 MB", tenfoldOf: "diff-1m", work: compareKeys{smallKeys(10_000_000)}, tools: alone},
		{name: "delete-1m", title: "`keys --delete`, 1M of 2M keys", target: "50 MB", work: scanKeys{million, deleting, million.count}, tools: orIdle},
		{name: "delete-10m", title: "`keys --delete`, 9M of 10M keys", target: "50 MB", work: scanKeys{million, deleting, 9 * million.count}, tools: alone},
		{name: "prefix-1m", title: "`keys --by-prefix`, 1M keys", target: "50 MB", work: scanKeys{million, []string{"--by-prefix"}, 0}, tools: orIdle},
		{name: "create-30", title: "create 30 nodes", target: "5x", work: create{nodes: 30}, tools: pair},
		{name: "create-100", title: "create 100 nodes", target: "4x", work: create{nodes: 100}, tools: pair},
		{name: "check-owners", title: "`check --search-multiple-owners`, 30 nodes, 100k keys", target: "20x", work: &check{nodes: 30, searchOwners: true, data: smallKeys(100_000)}, tools: pair},
		{name: "check-100", title: "`check`, 100 nodes", target: "1x", work: &check{nodes: 100}, tools: pair},
		{name: "check-far", title: "`check`, 100 nodes, 2.5 ms round trip", target: "5x", work: &check{nodes: 100, roundTrip: roundTrip}, tools: pair},
	})
}
