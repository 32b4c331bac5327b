package ops

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// readFacts asks every reachable node, in one round trip, for what the audit reads. What it withholds is a gap.
func readFacts(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) map[cluster.NodeID]health.Facts {
	nodes := s.Reachable()
	login := client.Options()
	loggedIn := login.User != "" || login.Password != "" || login.Credentials != nil
	facts := map[cluster.NodeID]health.Facts{}
	for i, answer := range cluster.AskAll(nodes, func(n *cluster.Node) health.Facts { return ask(ctx, client.Conn(n), queriesFor(n, loggedIn)) }) {
		if compat.ModulesInInfo.On(nodes[i]) {
			answer.Modules = nodes[i].Info.Modules()
		}
		facts[nodes[i].ID] = answer
	}
	return facts
}

type query struct {
	applies  bool // to this node; if not, it is not sent
	subject  string
	commands []cluster.Command
	read     func(*health.Facts, cluster.Replies)
}

func ask(ctx context.Context, conn cluster.Conn, queries []query) (facts health.Facts) {
	queries = list.Filter(queries, func(q query) bool { return q.applies })
	replies := conn.Pipeline(ctx, list.FlatMap(queries, func(q query) []cluster.Command { return q.commands })...)
	for _, query := range queries {
		own := replies[:len(query.commands)]
		replies = replies[len(own):]
		if err := own.Err(); err != nil {
			name := query.commands[0][0] + " " + query.commands[0][1]
			facts.Gaps = append(facts.Gaps, health.Gap{Command: name, Subject: query.subject, Err: err})
		} else {
			query.read(&facts, own)
		}
	}
	return facts
}

func queriesFor(node *cluster.Node, loggedIn bool) []query {
	names := health.SharedSettings()
	if loggedIn {
		names = append(names, "requirepass", "masterauth")
	}
	gets := []cluster.Command{append(cluster.Command{"CONFIG", "GET"}, names...)}
	if !compat.ConfigGetMany.On(node) {
		gets = list.Map(names, func(name string) cluster.Command { return cluster.Command{"CONFIG", "GET", name} })
	}
	hasSynced := node.Info.Int("sync_full") > 0 || node.Info["role"] == "slave"
	return []query{
		{true, "settings, masterauth and split-brain exposure", gets, readSettings},
		{compat.ACL.On(node), "ACL users", []cluster.Command{{"ACL", "LIST"}}, readUsers},
		{!compat.ModulesInInfo.On(node), "modules", []cluster.Command{{"MODULE", "LIST"}}, readModules},
		{compat.Functions.On(node), "function libraries", []cluster.Command{{"FUNCTION", "LIST", "WITHCODE"}}, readLibraries},
		{hasSynced, "the syncs of former replicas", []cluster.Command{{"INFO", "commandstats"}}, readCalls},
		{loggedIn && compat.ACL.On(node), "passwords set by ACL", []cluster.Command{{"ACL", "GETUSER", "default"}}, readDefaultUser},
	}
}

func readSettings(facts *health.Facts, replies cluster.Replies) {
	facts.Settings = cluster.Info{}
	for _, reply := range replies {
		for name, value := range reply.Fields() {
			facts.Settings[name] = value.Text()
		}
	}
	facts.NeedsPassword = facts.Settings["requirepass"] != ""
	masterAuth, known := facts.Settings["masterauth"]
	facts.LacksMasterAuth = known && masterAuth == ""
	delete(facts.Settings, "requirepass")
	delete(facts.Settings, "masterauth")
}

// readDefaultUser overrides requirepass, which knows nothing of an ACL file.
func readDefaultUser(facts *health.Facts, replies cluster.Replies) {
	flags := replies[0].Fields()["flags"].Strings()
	facts.NeedsPassword = !slices.Contains(flags, "on") || !slices.Contains(flags, "nopass")
}

func readCalls(facts *health.Facts, replies cluster.Replies) {
	facts.Calls = map[string]int64{}
	stats := pipeline.Info(replies...)
	for field := range stats {
		facts.Calls[strings.TrimPrefix(field, "cmdstat_")] = stats.IntPart(field, "calls") - stats.IntPart(field, "failed_calls")
	}
}

func readUsers(facts *health.Facts, replies cluster.Replies) {
	facts.Users = health.ParseUsers(replies[0].Strings())
}

func readModules(facts *health.Facts, replies cluster.Replies) {
	facts.Modules = map[string]string{}
	for _, module := range replies[0].Items() {
		fields := module.Fields()
		facts.Modules[fields["name"].Text()] = fields["ver"].Text()
	}
}

func readLibraries(facts *health.Facts, replies cluster.Replies) {
	facts.Libraries = map[string]string{}
	for _, library := range replies[0].Items() {
		fields := library.Fields()
		digest := sha256.Sum256([]byte(fields["library_code"].Text()))
		facts.Libraries[fields["library_name"].Text()] = fmt.Sprintf("code %x", digest[:4])
	}
}

const (
	writeWindow = time.Second
	// CLIENT LIST would stall a server with more connections.
	maxClientsListed = 1000
)

// copierClient matches the name of an rcm that moves or copies keys. Nothing else tells its SET from a client's.
var copierClient = regexp.MustCompile(`\bname=rcm:(import|restore|reshard|rebalance|fix|add-node|del-node):`)

type writeSample struct {
	at         time.Time
	offset     int64 // of its replication stream
	migrations int64 // the calls that have moved keys in or out, for any tool
	usable     bool  // it has answered, and no rcm that moves or copies keys is connected
}

func sampleWrites(ctx context.Context, conn cluster.Conn) writeSample {
	info, err := conn.Info(ctx, "clients", "commandstats", "replication")
	sample := writeSample{
		at: time.Now(), offset: info.Int("master_repl_offset"), usable: err == nil,
		migrations: info.IntPart("cmdstat_migrate", "calls") + info.IntPart("cmdstat_restore-asking", "calls"),
	}
	if err == nil && info.Int("connected_clients") <= maxClientsListed { // a refused CLIENT LIST reads as no clients
		sample.usable = !copierClient.MatchString(conn.Do(ctx, "CLIENT", "LIST", "TYPE", "normal").Text())
	}
	return sample
}

// measureWrites returns the bytes a second that applications add to each master's replication
// stream. The rates in INFO will not do, since they still show a move that has just ended. It
// leaves out a master whose keys are being moved or copied, and one that stops answering.
func measureWrites(ctx context.Context, client *cluster.Client, masters []*cluster.Node) map[cluster.NodeID]int64 {
	read := func() []writeSample {
		return cluster.AskAll(masters, func(master *cluster.Node) writeSample { return sampleWrites(ctx, client.Conn(master)) })
	}
	if len(masters) == 0 {
		return nil
	}
	before := read()
	if poll.Sleep(ctx, writeWindow) != nil {
		return nil
	}
	rates := map[cluster.NodeID]int64{}
	for i, after := range read() {
		if before := before[i]; before.usable && after.usable && before.migrations == after.migrations {
			rates[masters[i].ID] = int64(float64(after.offset-before.offset) / after.at.Sub(before.at).Seconds())
		}
	}
	return rates
}
