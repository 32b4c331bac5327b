package health_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

// inform gives each node the INFO of an idle server that is in sync.
func inform(s *cluster.Snapshot) *cluster.Snapshot {
	for _, node := range s.Reachable() {
		node.Info = cluster.Info{
			"role": "master", "redis_version": "7.0.15", "tcp_port": "6379", "used_memory": "1000000",
			"repl_backlog_size": "1048576", "sync_full": "1", "uptime_in_seconds": "60",
		}
		if node.IsReplica() {
			node.Info["role"], node.Info["master_link_status"] = "slave", "up"
		}
	}
	return s
}

// The e2e tests show each finding on real servers. These are the borders.
func TestAudit(t *testing.T) {
	type infos = map[int]cluster.Info // by the node's number; 1 to 3 are masters, 4 to 6 their replicas
	const gib = "1073741824"
	for name, test := range map[string]struct {
		infos infos
		want  []string
	}{
		"idle":                      {},
		"a mebibyte behind":         {infos: infos{1: {"master_repl_offset": "1048576"}}},
		"more than that behind":     {infos{1: {"master_repl_offset": "1048577"}}, []string{"warning replica-lag 4"}},
		"behind by a second's load": {infos: infos{1: {"master_repl_offset": "9000000", "instantaneous_input_kbps": "9000.00"}}},
		"ahead, being read later":   {infos: infos{4: {"slave_repl_offset": "9000000"}}},
		"a link that is down":       {infos{5: {"master_link_status": "down"}}, []string{"warning replica-link-down 5"}},
		"a sync that only the master knows of": {
			infos{2: {"connected_slaves": "1", "slave0": "ip=172.17.0.1,port=6379,state=wait_bgsave"}, 5: {"master_link_status": "down"}},
			[]string{"warning replica-syncing 5"},
		},
		"three syncs in a day":          {infos{3: {"sync_full": "3"}}, []string{"warning repeated-resyncs 3"}},
		"ten syncs in a month":          {infos: infos{3: {"sync_full": "10", "uptime_in_days": "30"}}},
		"a limit on the replica only":   {infos{4: {"maxmemory": gib}}, []string{"warning small-replica 4"}},
		"a limit on the master only":    {infos: infos{1: {"maxmemory": gib}}},
		"nine tenths full":              {infos{1: {"maxmemory": "1100000"}}, []string{"warning near-maxmemory 1"}},
		"full of buffers that are free": {infos: infos{1: {"maxmemory": "1100000", "mem_not_counted_for_evict": "500000"}}},
		"a few keys on one master":      {infos: infos{2: {"db0": "keys=100"}}},
		"many in another database":      {infos{2: {"db3": "keys=100000"}}, []string{"warning skew 2,1"}},
		"uneven keys in even memory": {
			infos: infos{1: {"used_memory": gib, "db0": "keys=100000"}, 2: {"used_memory": gib}, 3: {"used_memory": gib}},
		},
		"another version": {infos{6: {"valkey_version": "8.0.1"}}, []string{"warning versions-differ 6"}},
		"INFO is denied":  {infos{4: {"role": "", "redis_version": "", "master_link_status": ""}}, []string{"note not-checked 4"}},
		"down":            {infos{2: {"cluster_state": "fail"}}, []string{"error cluster-down 2"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := inform(testbed.NewSketch(3, 1).Snapshot())
			for number, info := range test.infos {
				maps.Copy(s.Nodes[number-1].Info, info)
			}
			expectFindings(t, health.Audit(s, nil, health.Layout{}), test.want)
		})
	}
}

func TestAShardNeedsOneReplicaThatCanBeElected(t *testing.T) {
	s := inform(testbed.NewSketch(3, 2).Snapshot())
	replicas := s.Replicas(s.Nodes[0].ID)
	replicas[0].Flags |= cluster.FlagNoFailover
	found := func() []health.Finding {
		findings, _ := health.Split(health.Audit(s, nil, health.Layout{}), []health.Code{health.NoFailover})
		return findings
	}
	expectFindings(t, found(), nil)
	replicas[1].Info["master_link_status"] = "down"
	expectFindings(t, found(), []string{"warning no-failover 1"})
}

func TestSyncsThatDoNotRecur(t *testing.T) {
	type calls = map[string]int64
	for name, test := range map[string]struct {
		master, otherReplica calls
		want                 []string
	}{
		"unexplained":                    {want: []string{"warning repeated-resyncs 1"}},
		"a removed replica":              {master: calls{"cluster|forget": 1}},
		"a backup":                       {master: calls{"sync": 1}},
		"subcommands counted together":   {master: calls{"cluster": 50}},
		"a replica that has moved":       {otherReplica: calls{"cluster|replicate": 2}},
		"a replica that has never moved": {otherReplica: calls{"cluster|replicate": 1}, want: []string{"warning repeated-resyncs 1"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := inform(testbed.NewSketch(3, 1).Snapshot())
			s.Nodes[0].Info["sync_full"] = "3"
			facts := map[cluster.NodeID]health.Facts{s.Nodes[0].ID: {Calls: test.master}, s.Nodes[4].ID: {Calls: test.otherReplica}}
			expectFindings(t, health.Audit(s, facts, health.Layout{}), test.want)
		})
	}
}

func TestSlotsAreUnevenOnlyWhereNoDataSaysOtherwise(t *testing.T) {
	sketch := testbed.NewSketch(3, 1)
	half := sketch[0].Slots.Lowest(2730)
	sketch[0].Slots, sketch[2].Slots = sketch[0].Slots.Minus(half), sketch[2].Slots.Union(half)
	s := inform(sketch.Snapshot())
	expectFindings(t, health.Audit(s, nil, health.Layout{}), []string{"warning skew 3,1"})
	for _, master := range s.Masters() {
		master.Info["db0"] = "keys=5000"
	}
	expectFindings(t, health.Audit(s, nil, health.Layout{}), nil)
}

func TestTheBacklogIsJudgedByAMeasuredRate(t *testing.T) {
	s := inform(testbed.NewSketch(3, 1).Snapshot())
	s.Nodes[0].Info["instantaneous_input_kbps"], s.Nodes[3].Info["instantaneous_input_repl_kbps"] = "100.00", "100.00"
	s.Nodes[1].Info["instantaneous_input_kbps"] = "9000.00"      // reads
	s.Nodes[5].Info["instantaneous_input_repl_kbps"] = "9000.00" // a full sync
	if busy := health.BusyMasters(s); !slices.Equal(busy, s.Nodes[:1]) {
		t.Errorf("want only the first master to be measured, got %v", busy)
	}
	for rate, want := range map[int64][]string{0: nil, 69_905: nil, 69_906: {"warning small-backlog 1"}} {
		expectFindings(t, health.Audit(s, map[cluster.NodeID]health.Facts{s.Nodes[0].ID: {WriteRate: rate}}, health.Layout{}), want)
	}
}

func TestSkewHeedsWeights(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sketch := testbed.NewSketch(rapid.IntRange(2, 8).Draw(t, "masters"), 0)
		weights := map[cluster.NodeID]float64{}
		for _, master := range sketch[1:] {
			weights[master.ID] = rapid.SampledFrom([]float64{0, 1e-9, 0.01, 0.5, 1, 3, 1e308}).Draw(t, "weight")
		}
		plan, err := rebalance.Plan(sketch.Snapshot(), rebalance.Options{Weights: weights, Threshold: 2})
		if err != nil {
			t.Fatal(err)
		}
		outcome, keysEach := plan.Outcome(sketch.Snapshot()), rapid.SampledFrom([]int{0, 1, 3, 5000}).Draw(t, "keys in a slot")
		for i := range sketch {
			sketch[i].Slots = outcome[sketch[i].ID]
		}
		s := inform(sketch.Snapshot())
		for _, master := range s.Masters() {
			keys := keysEach * master.Slots.Len()
			master.Info["db0"], master.Info["used_memory"] = fmt.Sprint("keys=", keys), fmt.Sprint(1_500_000+keys*1000)
		}
		if found, _ := health.Split(health.Audit(s, nil, health.Layout{Weights: weights}), []health.Code{health.Skew, health.EmptyMaster}); found != nil {
			t.Fatalf("after a rebalance with the same weights: %+v", found)
		}
	})
}

func TestAdviceToRebalanceCarriesTheWeights(t *testing.T) {
	sketch := testbed.NewSketch(3, 1)
	sketch[1].Slots, sketch[2].Slots = sketch[1].Slots.Union(sketch[2].Slots), cluster.SlotSet{}
	s := inform(sketch.Snapshot())
	s.Entry.Info["maxmemory"] = "1000000"
	findings := health.Audit(s, nil, health.Layout{Weights: map[cluster.NodeID]float64{sketch[0].ID: 2.5, sketch[3].ID: 7}})
	_, findings = health.Split(findings, []health.Code{health.HostMajority})
	expectFindings(t, findings, []string{"warning near-maxmemory 1", "warning skew 2,1", "note empty-master 3"})
	for _, f := range findings {
		if want := " --weight " + sketch[0].Address.String() + "=2.5"; !strings.HasSuffix(health.MendOf(f).String(), want) {
			t.Errorf("want %q, and no weight for a replica, in %q", want, health.MendOf(f).String())
		}
	}
}

func TestADeadMasterIsNotBlamedOnItsReplica(t *testing.T) {
	views := slices.Delete(testbed.NewSketch(3, 1).Views(), 1, 2)
	s := inform(cluster.NewSnapshot(views[0], views[1:]...))
	s.Nodes[4].Info["master_link_status"], s.Entry.Info["cluster_state"] = "down", "fail"
	expectFindings(t, health.Audit(s, nil, health.Layout{}), nil)
}

func TestEveryCodeIsInTheManualAndMetOnRealServers(t *testing.T) {
	read := func(pattern string) (text string) {
		paths, err := filepath.Glob(pattern)
		testbed.Must(t, err)
		for _, path := range paths {
			contents, err := os.ReadFile(path)
			testbed.Must(t, err)
			text += string(contents)
		}
		return text
	}
	manual, tests := read("../../docs/findings.md"), read("../../e2e/*_test.go")
	codes := regexp.MustCompile(`Code = "([a-z-]+)"`).FindAllStringSubmatch(read("*.go"), -1)
	if rows := strings.Count(manual, "\n| `"); rows != len(codes) {
		t.Errorf("the manual has %d codes, and the package %d", rows, len(codes))
	}
	if listed := health.Codes(); len(listed) != len(codes) || !slices.IsSorted(listed) {
		t.Errorf("want Codes to list all %d in order, got %v", len(codes), listed)
	}
	for _, code := range codes {
		if !slices.Contains(health.Codes(), health.Code(code[1])) {
			t.Errorf("%s is missing from Codes", code[1])
		}
		if !strings.Contains(manual, "\n| `"+code[1]+"`") || !strings.Contains(tests, code[1]+`"`) {
			t.Errorf("%s is missing from docs/findings.md or from e2e", code[1])
		}
	}
}
