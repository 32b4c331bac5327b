package settings_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// fields reads "a=1; b=2".
func fields(text string) cluster.Info {
	info := cluster.Info{}
	for field := range strings.SplitSeq(text, "; ") {
		name, value, _ := strings.Cut(field, "=")
		info[name] = value
	}
	return info
}

// shard is a master and its replica, each with 100 MB in use. facts override settings and INFO alike.
func shard(facts string) (readings []settings.Reading) {
	for _, node := range testbed.NewSketch(1, 1).Snapshot().Nodes {
		node.Info = fields("used_memory=100000000; db0=keys=900,expires=0; connected_clients=50; cluster_connections=2; cluster_slots_assigned=16384")
		if node.IsMaster() {
			maps.Copy(node.Info, fields("connected_slaves=1; slave0=state=online,lag=1"))
		}
		values := fields("maxmemory=0; maxmemory-policy=noeviction; repl-backlog-size=1048576; min-replicas-to-write=0; min-replicas-max-lag=10; " +
			"appendonly=no; save=3600 1; stop-writes-on-bgsave-error=yes; repl-timeout=60; repl-ping-replica-period=10; port=6379; tls-port=0; " +
			"tls-cluster=no; tls-replication=no; maxclients=10000; cluster-node-timeout=15000")
		maps.Copy(values, fields(facts))
		maps.Copy(node.Info, fields(facts))
		readings = append(readings, settings.Reading{Node: node, Values: values, DefaultHasPassword: values["requirepass"] != ""})
	}
	return readings
}

func TestGate(t *testing.T) {
	const (
		none, refused risk.Code = "", "refused"
		fullCache               = "maxmemory=100100000; maxmemory-policy=allkeys-lru"
		someExpire              = "db0=keys=900,expires=5"
	)
	for _, test := range []struct {
		facts, change string
		want          risk.Code
	}{
		{"", "hz=20; maxmemory=1gb; maxmemory-policy=allkeys-lru; appendonly=yes", none},
		{"", "maxmemory=4", settings.StopsWrites},
		{"", "maxmemory=100M; maxmemory-policy=ALLKEYS-LRU", settings.EvictsKeys},
		{"", "maxmemory=50mb; maxmemory-policy=volatile-lru", settings.StopsWrites},
		{someExpire, "maxmemory=50mb; maxmemory-policy=volatile-lru", settings.EvictsKeys},
		{"mem_not_counted_for_evict=60000000", "maxmemory=50mb", none},
		{"maxmemory=1000", "maxmemory=2000", none},
		{"maxmemory=1000", "maxmemory-policy=allkeys-random", settings.EvictsKeys},
		{"maxmemory=100100000; maxmemory-policy=volatile-lru; " + someExpire, "maxmemory-policy=allkeys-lru", settings.EvictsKeys},
		{fullCache, "maxmemory-policy=allkeys-lfu", none},
		{fullCache, "maxmemory=0", none},
		{fullCache, "maxmemory-policy=noeviction", settings.StopsWrites},
		{fullCache, "import-mode=yes", settings.StopsWrites},
		{fullCache, "repl-backlog-size=64mb", settings.EvictsKeys},
		{fullCache, "slave-ignore-maxmemory=no", settings.EvictsKeys},

		{"", "min-replicas-to-write=1", none},
		{"", "min-slaves-to-write=2", settings.StopsWrites},
		{"", "min-replicas-to-write=2; min-replicas-max-lag=0", none},
		{"slave0=state=wait_bgsave,lag=0", "min-replicas-to-write=1", settings.StopsWrites},
		{"min-replicas-to-write=1; slave0=state=online,lag=5", "min-replicas-max-lag=2", settings.StopsWrites},
		{"min-replicas-to-write=3", "min-replicas-to-write=2", none},
		{"save=; rdb_last_bgsave_status=err", "save=60 1", settings.StopsWrites},
		{"", "cluster-require-full-coverage=yes", none},
		{"cluster_slots_fail=1", "cluster-require-full-coverage=yes", settings.StopsWrites},

		{"", "save=", settings.DropsPersistence},
		{"", "save=; appendonly=yes", none},
		{"save=", "save=; appendonly=no", none},
		{"appendonly=yes", "appendonly=No", settings.DropsPersistence},
		{"", "shutdown-on-sigterm=nosave now", settings.DropsPersistence},

		{"", "tls-cluster=yes", refused},
		{"", "tls-cluster=no", none},
		{"port=0; tls-port=6379; tls-replication=yes", "tls-replication=no", refused},
		{"tls-port=6380", "tls-cluster=yes", settings.BreaksLinks},
		{"", "repl-ping-slave-period=60", settings.BreaksLinks},
		{"", "repl-timeout=5; repl-ping-replica-period=1", none},
		{"", "client-output-buffer-limit=replica 256 64 60", settings.BreaksLinks},
		{"", "client-output-buffer-limit=normal 0 0 0 replica 256mb 64mb 60; maxmemory-clients=5%", none},
		{"", "cluster-link-sendbuf-limit=1kb", settings.BreaksLinks},

		{"", "maxclients=52", settings.LocksOutClients},
		{"", "maxclients=500", none},
		{"protected-mode=yes", "protected-mode=no", refused},
		{"protected-mode=yes; requirepass=x", "protected-mode=no", none},
		{"tls-port=6380; tls-auth-clients=yes", "tls-auth-clients=optional", refused},
		{"", "protected-mode=yes", settings.LocksOutClients},
		{"requirepass=x", "protected-mode=yes", none},
		{"tls-port=6380", "tls-auth-clients=yes", settings.LocksOutClients},
		{"tls-port=6380; tls-ca-cert-file=/ca", "tls-ca-cert-file=/CA", settings.LocksOutClients},
		{"tls-port=6380; tls-ca-cert-file=/ca", "tls-ca-cert-file=/ca; tls-cert-file=/new; tls-auth-clients=optional", none},
		{"", "cluster-preferred-endpoint-type=hostname", settings.LocksOutClients},
		{"", "cluster-preferred-endpoint-type=unknown-endpoint", settings.LocksOutClients},

		{"", "cluster-node-timeout=499", settings.DisturbsFailovers},
		{"", "cluster-node-timeout=500", none},
		{"cluster-node-timeout=100", "cluster-node-timeout=200", none},
		{"", "cluster-slave-no-failover=yes", settings.DisturbsFailovers},
	} {
		pairs, err := settings.Parse(strings.Split(test.change, "; "))
		testbed.Must(t, err)
		got := none
		risks, err := settings.Gate(pairs, shard(test.facts))
		if err != nil {
			got = refused
		}
		for _, r := range risks {
			got += r.Code
		}
		if got != test.want {
			t.Errorf("%q with %q: want %q, got %v, %v", test.change, test.facts, test.want, risks, err)
		}
	}
}

func TestWithPasswordOrModule(t *testing.T) {
	for _, test := range []struct {
		facts          string
		password, want bool
	}{
		{"config_file=/a", false, false},
		{"config_file=/a; module:vectorset=; module:lua=", false, false},
		{"config_file=/a; module:search=", false, true},
		{"config_file=/a", true, true},
		{"config_file=; module:search=", true, false},
	} {
		readings := shard(test.facts)
		readings[0].HasPassword = test.password
		if got := slices.Contains(settings.WithPasswordOrModule(readings), readings[0].Node); got != test.want {
			t.Errorf("%+v: got %t", test, got)
		}
	}
}
