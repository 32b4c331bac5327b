package settings

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The risks of a change of settings.
const (
	EvictsKeys        risk.Code = "setting-evicts-keys"
	StopsWrites       risk.Code = "setting-stops-writes"
	DropsPersistence  risk.Code = "setting-drops-persistence"
	BreaksLinks       risk.Code = "setting-breaks-links"
	LocksOutClients   risk.Code = "setting-locks-out-clients"
	DisturbsFailovers risk.Code = "setting-disturbs-failovers"
)

// Gate returns the risks of setting the pairs on the nodes of a [Survey], or refuses to. It judges only
// the values that would change. Settings that are never safe have been refused by [Parse] already.
func Gate(pairs []Pair, old []Reading) ([]risk.Risk, error) {
	var edits []edit
	for _, reading := range list.Filter(old, func(r Reading) bool { return r.Node.Reachable() }) {
		e := newEdit(reading, pairs)
		if err := cmp.Or(e.requireListener(), e.requireLogin()); err != nil {
			return nil, err
		}
		edits = append(edits, e)
	}
	return slices.Concat(list.Map(rules, func(r rule) []risk.Risk { return r.apply(edits) })...), nil
}

type rule struct {
	code risk.Code
	flag risk.Flag
	// harm says what the change does to a node, or is empty.
	harm   func(edit) string
	remedy string
}

// apply makes one risk of all the nodes that are harmed, with the figures of the first.
func (r rule) apply(edits []edit) []risk.Risk {
	harmed := list.Filter(edits, func(e edit) bool { return r.harm(e) != "" })
	if harmed == nil {
		return nil
	}
	others := list.Map(harmed[1:], func(e edit) *cluster.Node { return e.Node })
	message := fmt.Sprintf("on %s, %s", harmed[0].Node, r.harm(harmed[0]))
	if others != nil {
		message += fmt.Sprintf(" (likewise on %s)", phrase.List(others))
	}
	// The remedy is part of the subject, to tell apart the rules that share a code.
	return []risk.Risk{{Code: r.code, Flag: r.flag, Subject: fmt.Sprint(r.remedy, harmed[0].Node, others), Message: message, Remedy: r.remedy}}
}

// edit is one node's settings before and after a change, by their usual names.
type edit struct {
	Reading
	before, after cluster.Info
}

func newEdit(old Reading, pairs []Pair) edit {
	e := edit{old, cluster.Info{}, cluster.Info{}}
	for name, value := range old.Values {
		name, value = compat.UsualName(name), compat.NormalValue(name, value)
		e.before[name], e.after[name] = value, value
	}
	for _, pair := range pairs {
		if !old.holds(pair) {
			e.after[compat.UsualName(pair.Name)] = compat.NormalValue(pair.Name, pair.Value)
		}
	}
	return e
}

// changed names those of the settings that get another value, as in "a and b".
func (e edit) changed(names ...string) string {
	return strings.Join(slices.DeleteFunc(names, func(name string) bool { return e.before[name] == e.after[name] }), " and ")
}

func (e edit) starts(holds func(cluster.Info) bool) bool { return holds(e.after) && !holds(e.before) }

func (e edit) turns(name, value string) bool {
	return e.after[name] == value && e.before[name] != value
}

// lowers reports whether a limit gets tighter. A limit of 0 means none.
func (e edit) lowers(name string) bool {
	before, after := e.before.Int(name), e.after.Int(name)
	return after > 0 && (before == 0 || after < before)
}

// requireListener refuses to move the bus or replication to a kind of port that the node lacks.
func (e edit) requireListener() error {
	for _, name := range []string{"tls-cluster", "tls-replication"} {
		for value, port := range map[string]string{"yes": "tls-port", "no": "port"} {
			if e.turns(name, value) && e.after.Int(port) == 0 {
				return fmt.Errorf("%s=%s would cut the links to %s, whose %s is 0, so nothing was changed; first give every node a %[4]s", name, value, e.Node, port)
			}
		}
	}
	return nil
}

func (e edit) requireLogin() error {
	name := "protected-mode"
	opens := e.turns(name, "no")
	if e.before["tls-auth-clients"] == "yes" && e.after["tls-auth-clients"] != "yes" && e.after.Int("tls-port") > 0 {
		name, opens = "tls-auth-clients", true
	}
	if !opens || e.DefaultHasPassword {
		return nil
	}
	return fmt.Errorf("the default user of %s has no password, so %s=%s would let anyone read its data, and nothing was changed; first give that user a password, or turn it off", e.Node, name, e.after[name])
}

// consulted are the settings that the rules need to know, besides those that are being changed.
var consulted = []string{
	"maxmemory", "maxmemory-policy", "repl-backlog-size", "import-mode", "min-replicas-to-write", "min-replicas-max-lag",
	"appendonly", "save", "stop-writes-on-bgsave-error", "repl-timeout", "repl-ping-replica-period", "port", "tls-port",
}

var rules = []rule{
	{EvictsKeys, risk.Eviction, evicts, "give a larger maxmemory, with a unit as in 4gb"},
	{StopsWrites, risk.Downtime, runsOutOfMemory, "give a larger maxmemory, with a unit as in 4gb"},
	{StopsWrites, risk.Downtime, lacksReplicas, "add replicas first"},
	{StopsWrites, risk.Downtime, failsToSave, "first mend what its log names"},
	{StopsWrites, risk.Downtime, lacksCoverage, "run 'rcm fix' first"},
	{DropsPersistence, risk.DataLoss, dropsPersistence, ""},
	{BreaksLinks, risk.Downtime, switchesTransport, ""},
	{BreaksLinks, risk.Downtime, timesOutReplicas, "keep repl-timeout the larger"},
	{BreaksLinks, risk.Downtime, shrinksBuffer, "give a unit, as in 64mb"},
	{LocksOutClients, risk.Downtime, runsOutOfConnections, "give a larger maxclients"},
	{LocksOutClients, risk.Downtime, refusesOtherHosts, "move the clients to users with passwords first"},
	{LocksOutClients, risk.Downtime, narrowsTLS, ""},
	{LocksOutClients, risk.Downtime, redirectsNowhere, "set cluster-announce-hostname on each node and use hostname"},
	{DisturbsFailovers, risk.Downtime, failsOverInAPause, "give more milliseconds, or a unit as in 15s"},
	{DisturbsFailovers, risk.Downtime, neverFailsOver, ""},
}

func evicts(e edit) string {
	figures, tighter := e.memoryShortage()
	keys := e.evictable(e.after)
	obeys := e.Node.IsReplica() && e.turns("replica-ignore-maxmemory", "no")
	if figures == "" || keys == 0 || !tighter && !obeys && keys <= e.evictable(e.before) {
		return ""
	}
	return fmt.Sprintf("%s, so %s would evict up to %s, and refuse writes if that is not enough", figures, e.after["maxmemory-policy"], phrase.Count(keys, "key"))
}

func runsOutOfMemory(e edit) string {
	figures, tighter := e.memoryShortage()
	if figures == "" || e.evictable(e.after) > 0 || !tighter && e.evictable(e.before) == 0 {
		return ""
	}
	return figures + " and no key can be evicted, so writes would be refused"
}

// memoryShortage describes the node's memory if it would be full, and is otherwise empty. tighter says
// that the change leaves less room. A replica is judged too, since its limit applies once it is promoted.
func (e edit) memoryShortage() (figures string, tighter bool) {
	growth := max(0, e.after.Int("repl-backlog-size")-e.before.Int("repl-backlog-size"))
	need := e.Node.Info.Int("used_memory") - e.Node.Info.Int("mem_not_counted_for_evict") + growth
	// A node that evicts stays just below its limit, so one within 5% of it is full.
	if limit := e.after.Int("maxmemory"); limit > 0 && need+need/20 > limit {
		figures = fmt.Sprintf("a maxmemory of %s leaves no room beyond the %s needed", phrase.Bytes(limit), phrase.Bytes(need))
	}
	return figures, e.lowers("maxmemory") || growth > 0
}

func (e edit) evictable(settings cluster.Info) int64 {
	switch policy := settings["maxmemory-policy"]; {
	case settings["import-mode"] == "yes":
	case strings.HasPrefix(policy, "allkeys"):
		return e.Node.Info.Keys()
	case strings.HasPrefix(policy, "volatile"):
		return list.Sum(e.Node.Info.Databases(), func(database int) int64 { return e.Node.Info.IntPart(fmt.Sprint("db", database), "expires") })
	}
	return 0
}

func lacksReplicas(e edit) string {
	good := func(settings cluster.Info) (count int64) {
		for i := range e.Node.Info.Int("connected_slaves") {
			field := fmt.Sprint("slave", i)
			if e.Node.Info.Part(field, "state") == "online" && e.Node.Info.IntPart(field, "lag") <= settings.Int("min-replicas-max-lag") {
				count++
			}
		}
		// A replica that is promoted has at most as many as its master has now.
		siblings := list.Filter(e.Node.View.Members, func(m cluster.Member) bool { return e.Node.IsReplica() && m.MasterID == e.Node.MasterID })
		return count + int64(len(siblings))
	}
	short := func(settings cluster.Info) bool {
		return settings.Int("min-replicas-max-lag") > 0 && good(settings) < settings.Int("min-replicas-to-write")
	}
	if e.Node.IsMaster() && e.Node.Slots.IsZero() || !e.starts(short) {
		return ""
	}
	return fmt.Sprintf("min-replicas-to-write would be %s and the shard has %s, so every write would be refused", e.after["min-replicas-to-write"], phrase.Count(good(e.after), "good replica"))
}

func failsToSave(e edit) string {
	stops := func(s cluster.Info) bool { return s["stop-writes-on-bgsave-error"] == "yes" && s["save"] != "" }
	return when(e.starts(stops) && e.Node.Info["rdb_last_bgsave_status"] == "err", "the last save failed, so stop-writes-on-bgsave-error would refuse every write")
}

func lacksCoverage(e edit) string {
	served := e.Node.Info.Int("cluster_slots_assigned") - e.Node.Info.Int("cluster_slots_fail")
	return when(e.turns("cluster-require-full-coverage", "yes") && served < cluster.SlotCount,
		fmt.Sprintf("only %s are served, so cluster-require-full-coverage would refuse every key", phrase.Count(served, "slot")))
}

func dropsPersistence(e edit) string {
	skipsSave := func(s cluster.Info) bool {
		return strings.Contains(s["shutdown-on-sigterm"]+s["shutdown-on-sigint"], "nosave")
	}
	switch {
	case e.after["appendonly"] == "yes":
		return ""
	case e.turns("appendonly", "no"):
		return "appendonly=no would stop the AOF, so a restart can lose writes, or load old keys from an old file"
	case e.turns("save", ""):
		return "there would be no save points and no AOF, so a restart loses every write since the last RDB file"
	}
	return when(e.starts(skipsSave) && e.after["save"] != "", "nosave would make a stop by a signal lose every write since the last RDB file")
}

func switchesTransport(e edit) string {
	names := e.changed("tls-cluster", "tls-replication")
	return when(names != "", "a change of "+names+" while nodes run can leave their links to each other broken")
}

func timesOutReplicas(e edit) string {
	tooShort := func(s cluster.Info) bool { return s.Int("repl-timeout") <= s.Int("repl-ping-replica-period") }
	return when(e.starts(tooShort), fmt.Sprintf("a repl-timeout of %s s with a repl-ping-replica-period of %s s would drop idle replication links again and again",
		e.after["repl-timeout"], e.after["repl-ping-replica-period"]))
}

// shrinksBuffer finds limits that ordinary traffic exceeds, which mostly means a missing unit.
func shrinksBuffer(e edit) string {
	const leastBuffer = 1_000_000
	for _, name := range []string{"client-output-buffer-limit", "maxmemory-clients", "cluster-link-sendbuf-limit"} {
		for i, word := range strings.Fields(e.after[name]) {
			isSeconds := i%4 == 3 // in "CLASS HARD SOFT SECONDS"
			if limit, _ := strconv.ParseInt(word, 10, 64); 0 < limit && limit < leastBuffer && !isSeconds && e.changed(name) != "" {
				return fmt.Sprintf("a %s of %s would close connections under ordinary traffic", name, phrase.Bytes(limit))
			}
		}
	}
	return ""
}

func runsOutOfConnections(e edit) string {
	info := e.Node.Info
	open := info.Int("connected_clients") + info.Int("connected_slaves") + info.Int("cluster_connections")
	return when(e.lowers("maxclients") && e.after.Int("maxclients") <= open,
		fmt.Sprintf("%s of clients and nodes are open, so a maxclients of %s would refuse new ones", phrase.Count(open, "connection"), e.after["maxclients"]))
}

func refusesOtherHosts(e edit) string {
	return when(e.turns("protected-mode", "yes") && !e.DefaultHasPassword, "the default user has no password, so protected-mode would refuse clients and replicas on other hosts")
}

// narrowsTLS ignores a new server certificate, because the login after the change tests that.
func narrowsTLS(e edit) string {
	names := e.changed("tls-ca-cert-file", "tls-ca-cert-dir", "tls-client-cert-file", "tls-protocols", "tls-ciphers", "tls-ciphersuites", "tls-auth-clients-user")
	if e.turns("tls-auth-clients", "yes") {
		names = "tls-auth-clients"
	}
	return when(names != "" && e.after.Int("tls-port") > 0, "a change of "+names+" can refuse clients and nodes at their next connection, and rcm can test only its own")
}

func redirectsNowhere(e edit) string {
	const setting = "cluster-preferred-endpoint-type"
	if e.turns(setting, "unknown-endpoint") {
		return "redirections would name no host, which only some clients can follow"
	}
	return when(e.turns(setting, "hostname") && slices.ContainsFunc(e.Node.View.Members, func(m cluster.Member) bool { return m.Hostname == "" }),
		`redirections to a node that announces no host name would name "?", which no client can follow`)
}

func failsOverInAPause(e edit) string {
	const setting, least = "cluster-node-timeout", 500 // milliseconds
	return when(e.lowers(setting) && e.after.Int(setting) < least,
		fmt.Sprintf("a %s of %s ms would let a fork or a slow command cause failovers and CLUSTERDOWN", setting, e.after[setting]))
}

func neverFailsOver(e edit) string {
	return when(e.Node.IsReplica() && e.turns("cluster-replica-no-failover", "yes"), "cluster-replica-no-failover would leave the shard down when its master fails")
}

func when(harmed bool, harm string) string {
	if harmed {
		return harm
	}
	return ""
}
