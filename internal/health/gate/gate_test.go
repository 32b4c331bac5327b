package gate_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	guardedDefault = "user default on #aa ~* &* +@all"
	appUser        = "user app on #bb ~app:* &news -@all +get"
)

// scene is a healthy cluster of three shards of three nodes, and a server that has not joined.
type scene struct {
	*cluster.Snapshot
	facts                                     gate.Facts
	master, replica, sibling, other, newcomer *cluster.Node
}

func newScene() *scene {
	s := testbed.NewSketch(3, 2).Snapshot()
	own := cluster.Member{ID: "new", Address: cluster.Address{Host: "10.9.9.9", Port: 7004}, Flags: cluster.FlagMaster}
	c := &scene{
		Snapshot: s, facts: gate.Facts{}, master: s.Entry, replica: s.Replicas(s.Entry.ID)[0], sibling: s.Replicas(s.Entry.ID)[1], other: s.Masters()[1],
		newcomer: &cluster.Node{Member: own, View: &cluster.View{Self: own.ID, Members: []cluster.Member{own}}},
	}
	for _, node := range append(slices.Clip(s.Nodes), c.newcomer) {
		node.Info = cluster.Info{
			"role":          map[bool]string{false: "master", true: "slave"}[node.IsReplica()],
			"redis_version": "7.4.7", "run_id": string(node.ID), "uptime_in_seconds": "1000", "used_memory": "20000000", "maxmemory_policy": "allkeys-lru",
			"db0": "keys=100,expires=0", "master_replid": "history", "master_repl_offset": "500", "slave_repl_offset": "500", "aof_enabled": "0",
		}
		if node.IsReplica() {
			node.Info["master_link_status"] = "up"
		}
		c.facts[node.ID] = gate.NodeFacts{Settings: cluster.Info{"masterauth": "set", "tls-cluster": "no", "save": ""}, Libraries: map[string]string{}}
		c.users(node, guardedDefault, appUser)
	}
	delete(c.newcomer.Info, "db0")
	return c
}

func (c *scene) edit(node *cluster.Node, edit func(*gate.NodeFacts)) {
	facts := c.facts[node.ID]
	edit(&facts)
	c.facts[node.ID] = facts
}

func (c *scene) users(node *cluster.Node, lines ...string) {
	c.edit(node, func(f *gate.NodeFacts) { f.Users = health.ParseUsers(lines) })
}

func (c *scene) set(node *cluster.Node, name, value string) { c.facts[node.ID].Settings[name] = value }

func (c *scene) kill(nodes ...*cluster.Node) {
	for _, node := range nodes {
		node.Err, node.View, node.Info = errors.New("connection refused"), nil, nil
		c.unlink(c.Replicas(node.ID)...)
	}
}

func (c *scene) unlink(replicas ...*cluster.Node) {
	for _, replica := range replicas {
		if replica.Reachable() {
			replica.Info["master_link_status"], replica.Info["master_link_down_since_seconds"] = "down", "10"
		}
	}
}

func (c *scene) needReplicas(count string) {
	for _, node := range c.Nodes {
		node.Info["min_slaves_good_slaves"] = "2"
		c.set(node, "min-replicas-to-write", count)
	}
}

// emptyMaster restarts the master without its data, before its replicas have synced from it.
func (c *scene) emptyMaster() {
	delete(c.master.Info, "db0")
	c.master.Info["master_replid"], c.master.Info["uptime_in_seconds"] = "another", "5"
	c.unlink(c.replica, c.sibling)
}

// gateCase is a change to the scene, and what the gate then says: "refused: " and a part of the
// reason, or each risk's code and flag and each copy.
type gateCase struct {
	name   string
	change func(*scene)
	want   string
}

func runCases(t *testing.T, ask func(*scene) (gate.Verdict, error), cases []gateCase) {
	t.Helper()
	for _, test := range cases {
		c := newScene()
		test.change(c)
		verdict, err := ask(c)
		var found []string
		for _, r := range risk.Distinct(verdict.Risks) {
			found = append(found, fmt.Sprint(r.Code, " ", r.Flag))
		}
		for _, copied := range verdict.Copies {
			found = append(found, fmt.Sprint("copy ", copied.UserNames(), len(copied.Libraries)))
		}
		got := strings.Join(found, ", ")
		if reason, refused := strings.CutPrefix(test.want, "refused: "); refused {
			if err == nil || !strings.Contains(err.Error(), reason) {
				t.Errorf("%s: got %q and %v, want a refusal with %q", test.name, got, err, reason)
			}
		} else if err != nil || got != test.want || (verdict.Admit(nil) == nil) != (verdict.Risks == nil) {
			t.Errorf("%s: got %q and %v, want %q", test.name, got, err, test.want)
		}
	}
}

func asIs(*scene) {}

func TestAVerdictComesOnlyFromAGate(t *testing.T) {
	if (gate.Verdict{}).Admit(&risk.Consent{Flags: risk.Flags()}) == nil {
		t.Error("an empty verdict admits a step")
	}
}

func promoting(request gate.Promotion) func(*scene) (gate.Verdict, error) {
	return func(c *scene) (gate.Verdict, error) {
		request.Replica, request.Master = c.replica, c.master
		p, err := gate.Promote(c.Snapshot, request, c.facts)
		return p.Verdict, err
	}
}

func TestPromote(t *testing.T) {
	small := func(c *scene) { c.replica.Info["maxmemory"] = "6000000" }
	older := func(c *scene) { c.replica.Info["redis_version"] = "7.2.0" }
	evacuated := func(c *scene) { c.replica.Info["slave_priority"] = gate.EvacuationMark(c.replica) }
	diverged := func(c *scene) {
		c.edit(c.replica, func(f *gate.NodeFacts) { f.Diverged = &nodestate.Divergence{Missing: 3} })
	}
	runCases(t, promoting(gate.Promotion{Mode: gate.Graceful}), []gateCase{
		{"healthy", asIs, ""},
		{"too small", small, "small-replica --allow-eviction"},
		{"too small, and evicts nothing", func(c *scene) { small(c); c.replica.Info["maxmemory_policy"] = "noeviction" }, "small-replica --allow-downtime"},
		{"a full cache", func(c *scene) { small(c); c.master.Info["maxmemory"] = "6000000" }, ""},
		{"diverged", diverged, "replica-diverged --allow-data-loss"},
		{"no link", func(c *scene) { c.unlink(c.replica) }, "refused: not in sync"},
		{"far behind", func(c *scene) { c.master.Info["master_repl_offset"] = "99000000" }, "refused: behind"},
		{"no majority", func(c *scene) { c.kill(c.Masters()[1:]...) }, "refused: too few"},
		{"an open slot", func(c *scene) { c.master.View.Migrating = map[cluster.Slot]cluster.NodeID{5: c.other.ID} }, "refused: unfinished"},
		{"evacuated", evacuated, "refused: evacuated"},
		{"restarted with a saved mark", func(c *scene) { evacuated(c); c.replica.Info["run_id"] = "later" }, ""},
		{"lacks a user", func(c *scene) { c.users(c.replica, guardedDefault) }, "copy [app] 0"},
		{"has another password", func(c *scene) { c.users(c.replica, guardedDefault, strings.Replace(appUser, "#bb", "#cc", 1)) }, "users-differ --allow-downtime"},
		{"lacks a library", func(c *scene) { c.facts[c.master.ID].Libraries["lib"] = "code" }, "missing-functions --allow-data-loss"},
		{"older, as in a rollback", older, ""},
		{"upgraded, with its sibling", func(c *scene) { c.replica.Info["redis_version"], c.sibling.Info["redis_version"] = "8.8.0", "8.8.0" }, ""},
		{"upgraded before its sibling", func(c *scene) { c.replica.Info["redis_version"] = "8.8.0" }, "older-release --allow-data-loss"},
		{"the old master has no masterauth", func(c *scene) { c.set(c.master, "masterauth", "") }, "refused: masterauth"},
		{"needs more replicas", func(c *scene) { c.needReplicas("2"); c.set(c.replica, "min-replicas-to-write", "3") }, "too-few-replicas --allow-downtime"},
		{"no host name", func(c *scene) { c.set(c.master, "cluster-preferred-endpoint-type", "hostname") }, "no-hostname --allow-downtime"},
	})
	runCases(t, promoting(gate.Promotion{Mode: gate.Graceful, MasterLeaves: true}), []gateCase{{"older than a master that leaves", older, "older-release --allow-data-loss"}})
	runCases(t, promoting(gate.Promotion{Mode: gate.Graceful, Named: true}), []gateCase{{"evacuated, and named", evacuated, ""}})
	runCases(t, promoting(gate.Promotion{Mode: gate.Force, Asked: risk.Force}), []gateCase{
		{"forced", asIs, "unsynced-writes --force"},
		{"forced, and diverged", diverged, "unsynced-writes --force, replica-diverged --force"},
		{"forced, and too small", func(c *scene) { small(c); c.kill(c.master) }, "unsynced-writes --force, small-replica --allow-eviction"},
	})
	runCases(t, promoting(gate.Promotion{Mode: gate.Takeover}), []gateCase{
		{"a dead master", func(c *scene) { c.kill(c.master) }, ""},
		{"a dead master, and an evacuated replica", func(c *scene) { c.kill(c.master); evacuated(c) }, ""},
		{"a dead master of a full cache", func(c *scene) { c.kill(c.master); small(c); c.other.Info["maxmemory"] = "6000000" }, ""},
		{"a master that only rcm has lost", func(c *scene) { c.kill(c.master); c.replica.Info["master_link_status"] = "up" }, "unsynced-writes --allow-data-loss"},
		{"a minority", func(c *scene) { c.kill(c.master, c.other) }, "no-election --allow-data-loss"},
		{"never synced", func(c *scene) { c.kill(c.master); c.replica.Info["master_link_down_since_seconds"] = "-1" }, "never-synced --allow-data-loss"},
	})
}

func TestJoin(t *testing.T) {
	runCases(t, func(c *scene) (gate.Verdict, error) { return gate.Join(c.newcomer, c.Masters(), true, c.facts) }, []gateCase{
		{"healthy", asIs, ""},
		{"lacks a user", func(c *scene) { c.users(c.newcomer, guardedDefault) }, "copy [app] 0"},
		{"no host name", func(c *scene) { c.set(c.other, "cluster-preferred-endpoint-type", "hostname") }, "no-hostname --allow-downtime"},
		{"a host name", func(c *scene) {
			c.set(c.other, "cluster-preferred-endpoint-type", "hostname")
			c.newcomer.View.Own().Hostname = "db4"
		}, ""},
		{
			"alone in using host names", func(c *scene) { c.set(c.newcomer, "cluster-preferred-endpoint-type", "hostname") },
			"no-hostname --allow-downtime, no-hostname --allow-downtime, no-hostname --allow-downtime",
		},
		{"TLS on the bus", func(c *scene) { c.set(c.newcomer, "tls-cluster", "yes") }, "refused: tls-cluster"},
		{"announces loopback", func(c *scene) {
			c.set(c.newcomer, "cluster-announce-ip", "127.0.0.1")
			c.set(c.master, "cluster-announce-ip", "10.0.0.1")
		}, "refused: cluster-announce-ip"},
	})
}

func TestFollow(t *testing.T) {
	follow := func(nodes func(*scene) (node, master *cluster.Node)) func(*scene) (gate.Verdict, error) {
		return func(c *scene) (gate.Verdict, error) {
			node, master := nodes(c)
			f, err := gate.Follow(c.Snapshot, gate.Following{Node: node, Master: master}, c.facts)
			return f.Verdict, err
		}
	}
	runCases(t, follow(func(c *scene) (_, _ *cluster.Node) { return c.newcomer, c.master }), []gateCase{
		{"healthy", asIs, ""},
		{"newer", func(c *scene) { c.newcomer.Info["redis_version"] = "8.8.0" }, ""},
		{"older", func(c *scene) { c.newcomer.Info["redis_version"] = "7.2.0" }, "refused: dump format"},
		{"Valkey under Redis 7.4", func(c *scene) { c.newcomer.Info["valkey_version"] = "9.1.0" }, "refused: dump format"},
		{"lacks a module", func(c *scene) { c.master.Info["module:json"] = "name=json,ver=2" }, "refused: module"},
		{"no masterauth", func(c *scene) { c.set(c.newcomer, "masterauth", "") }, "refused: masterauth"},
		{"a default user for replicas alone", func(c *scene) {
			c.set(c.newcomer, "masterauth", "")
			c.users(c.master, "user default on nopass -@all +psync", appUser)
			c.users(c.newcomer, "user default on nopass -@all +psync", appUser)
		}, ""},
		{"no password", func(c *scene) { c.users(c.newcomer, "user default on nopass ~* +@all", appUser) }, "refused: anyone could read"},
		{"too small", func(c *scene) { c.newcomer.Info["maxmemory"] = "1000" }, "small-replica --allow-eviction"},
		{"lacks a user", func(c *scene) { c.users(c.newcomer, guardedDefault) }, "copy [app] 0"},
		{"has a library of its own", func(c *scene) { c.facts[c.newcomer.ID].Libraries["lib"] = "code" }, "missing-functions --allow-data-loss"},
		{"has another shard's library", func(c *scene) {
			c.facts[c.newcomer.ID].Libraries["lib"], c.facts[c.other.ID].Libraries["lib"] = "code", "code"
		}, ""},
	})
	runCases(t, follow(func(c *scene) (_, _ *cluster.Node) { return c.replica, c.other }), []gateCase{
		{"another shard", asIs, ""},
		{"its master needs it", func(c *scene) { c.needReplicas("2") }, "too-few-replicas --allow-downtime"},
		{"it has the only copy", (*scene).emptyMaster, "only-copy --allow-data-loss"},
	})
}

func TestTakeSlots(t *testing.T) {
	user := func(old, replacement string) func(*scene) {
		return func(c *scene) { c.users(c.master, guardedDefault, strings.Replace(appUser, old, replacement, 1)) }
	}
	const differs = "users-differ --allow-downtime"
	runCases(t, func(c *scene) (gate.Verdict, error) {
		return gate.TakeSlots(c.Snapshot, c.master, c.Masters()[1:], c.facts)
	}, []gateCase{
		{"healthy", asIs, ""},
		{"it and a replica lack a user", func(c *scene) { c.users(c.master, guardedDefault); c.users(c.sibling, guardedDefault) }, "copy [app] 0, copy [app] 0"},
		{"a user that may not be listed", func(c *scene) {
			c.facts[c.master.ID], c.facts[c.other.ID] = gate.NodeFacts{UserNames: []string{"default"}}, gate.NodeFacts{UserNames: []string{"app", "default"}}
		}, differs},
		{"a user is off", user(" on ", " off "), differs},
		{"a user has another password", user("#bb", "#cc"), differs},
		{"a user has a further password", user("#bb", "#bb #cc"), ""},
		{"a user has other keys", user("~app:*", "~web:*"), differs},
		{"a user has all keys", user("~app:*", "~*"), ""},
		{"a user has other channels", user("&news", "&sport"), differs},
		{"a user has other commands", user("+get", "+set"), differs},
		{"a user has all commands", user("-@all +get", "+@all +info"), ""},
		{"a user has all commands but one", user("-@all +get", "+@all -get"), differs},
		{"a user has a further command", user("+get", "+get +set"), ""},
		{"no password", func(c *scene) { c.users(c.replica, "user default on nopass ~* +@all", appUser) }, "refused: anyone could read"},
		{"no host name", func(c *scene) { c.set(c.other, "cluster-preferred-endpoint-type", "hostname") }, "no-hostname --allow-downtime"},
		{"lacks a library", func(c *scene) { c.facts[c.other.ID].Libraries["lib"] = "code" }, "missing-functions --allow-downtime"},
		{"is new, and lacks a library", func(c *scene) { c.facts[c.other.ID].Libraries["lib"], c.master.Slots = "code", cluster.SlotSet{} }, "copy [] 1"},
		{"no AOF", func(c *scene) { c.other.Info["aof_enabled"] = "1" }, "less-persistence --allow-data-loss"},
		{"no save points", func(c *scene) { c.set(c.other, "save", "60 1") }, "less-persistence --allow-data-loss"},
		{"an AOF on its replica", func(c *scene) { c.other.Info["aof_enabled"], c.replica.Info["aof_enabled"] = "1", "1" }, ""},
	})
}

func TestDeleteCopied(t *testing.T) {
	const unreplicated = "unreplicated --allow-data-loss"
	runCases(t, func(c *scene) (gate.Verdict, error) { return gate.DeleteCopied(c.Snapshot, c.master), nil }, []gateCase{
		{"healthy", asIs, ""},
		{"one replica has no link", func(c *scene) { c.unlink(c.replica) }, unreplicated},
		{"one does not answer", func(c *scene) { c.kill(c.replica) }, unreplicated},
		{"one has failed", func(c *scene) { c.kill(c.replica); c.replica.Flags |= cluster.FlagFailed }, ""},
		{"INFO is denied", func(c *scene) { c.master.Info = nil }, unreplicated + ", " + unreplicated},
	})
}

func TestErase(t *testing.T) {
	erase := func(request func(*scene) gate.Erasure) func(*scene) (gate.Verdict, error) {
		return func(c *scene) (gate.Verdict, error) {
			e, err := gate.Erase(c.Snapshot, request(c), c.facts)
			return e.Verdict, err
		}
	}
	const onlyCopy, tooFew = "only-copy --allow-data-loss", "too-few-replicas --allow-downtime"
	runCases(t, erase(func(c *scene) gate.Erasure { return gate.Erasure{Node: c.replica, Final: true} }), []gateCase{
		{"it has the only AOF", func(c *scene) { c.replica.Info["aof_enabled"] = "1" }, "less-persistence --allow-data-loss"},
		{"healthy", asIs, ""},
		{"dead", func(c *scene) { c.kill(c.replica) }, ""},
		{"cut off from a master that has gone on", func(c *scene) { c.unlink(c.replica); c.master.Info["db0"] = "keys=3" }, ""},
		{"its master came back empty", (*scene).emptyMaster, onlyCopy},
		{"its master came back empty, and has filled up", func(c *scene) { c.emptyMaster(); c.master.Info["db0"] = "keys=900" }, onlyCopy},
		{"its master came back from an older RDB file", func(c *scene) {
			c.emptyMaster()
			c.master.Info["db0"], c.master.Info["master_replid2"], c.master.Info["second_repl_offset"] = "keys=100", "history", "301"
		}, onlyCopy},
		{"its master came back from a current RDB file", func(c *scene) {
			c.emptyMaster()
			c.master.Info["master_replid2"], c.master.Info["second_repl_offset"] = "history", "501"
		}, ""},
		{"its master is dead, and its sibling has as much", func(c *scene) { c.kill(c.master) }, ""},
		{"its master is dead, and its sibling has less", func(c *scene) { c.kill(c.master); c.sibling.Info["master_repl_offset"] = "400" }, onlyCopy},
		{"it has keys that its master lacks", func(c *scene) {
			c.edit(c.replica, func(f *gate.NodeFacts) { f.Diverged = &nodestate.Divergence{Extra: 2} })
		}, onlyCopy},
		{"its master needs it", func(c *scene) { c.needReplicas("2") }, tooFew},
		{"its master can spare it", func(c *scene) { c.needReplicas("1") }, ""},
		{"its sibling has no link", func(c *scene) { c.needReplicas("1"); c.unlink(c.sibling) }, tooFew},
	})
	runCases(t, erase(func(c *scene) gate.Erasure {
		return gate.Erasure{Node: c.master, With: []*cluster.Node{c.sibling}, Successor: c.replica}
	}), []gateCase{
		{"a master with a successor", asIs, ""},
		{"the successor needs a replica", func(c *scene) { c.needReplicas("1") }, tooFew},
	})
	runCases(t, erase(func(c *scene) gate.Erasure { return gate.Erasure{Node: c.master, Restart: true} }), []gateCase{
		{"a master with no disk", asIs, "refused: would lose its keys"},
		{"a master with save points", func(c *scene) { c.set(c.master, "save", "60 1") }, "shard-down --allow-downtime"},
	})
	runCases(t, erase(func(c *scene) gate.Erasure { return gate.Erasure{Node: c.newcomer} }), []gateCase{
		{"an empty server", asIs, ""},
		{"a server with keys", func(c *scene) { c.newcomer.Info["db0"] = "keys=1" }, onlyCopy},
	})
}
