package census

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Facts asks every reachable node for what the audit reads, in one round trip.
// What a node will not say becomes a gap in its facts.
func Facts(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) map[cluster.NodeID]health.Facts {
	nodes := s.Reachable()
	loggedIn := client.Options().User != "" || client.Options().Password != ""
	facts := map[cluster.NodeID]health.Facts{}
	for i, answer := range cluster.AskAll(nodes, func(node *cluster.Node) health.Facts {
		return ask(ctx, client.Conn(node), inquiriesFor(node, loggedIn))
	}) {
		if info := nodes[i].Info; info.Version().AtLeast(6, 0) {
			answer.Modules = info.Modules()
		}
		facts[nodes[i].ID] = answer
	}
	return facts
}

// inquiry is a few commands of one kind, and the reading of their replies.
type inquiry struct {
	subject  string
	commands []cluster.Command
	read     func(*health.Facts, cluster.Replies)
}

func ask(ctx context.Context, conn cluster.Conn, inquiries []inquiry) health.Facts {
	var commands []cluster.Command
	for _, inquiry := range inquiries {
		commands = append(commands, inquiry.commands...)
	}
	var facts health.Facts
	replies := conn.Pipeline(ctx, commands...)
	for _, inquiry := range inquiries {
		own := replies[:len(inquiry.commands)]
		replies = replies[len(own):]
		if err := own.Err(); err != nil {
			name := inquiry.commands[0][0] + " " + inquiry.commands[0][1]
			facts.Gaps = append(facts.Gaps, health.Gap{Command: name, Subject: inquiry.subject, Err: err})
		} else {
			inquiry.read(&facts, own)
		}
	}
	return facts
}

func inquiriesFor(node *cluster.Node, loggedIn bool) []inquiry {
	version := node.Info.Version()
	names := health.SharedSettings()
	if loggedIn {
		names = append(names, "requirepass", "masterauth")
	}
	settings := inquiry{subject: "settings, masterauth and split-brain exposure", read: readSettings}
	if version.AtLeast(7, 0) {
		settings.commands = []cluster.Command{append(cluster.Command{"CONFIG", "GET"}, names...)}
	} else {
		for _, name := range names {
			settings.commands = append(settings.commands, cluster.Command{"CONFIG", "GET", name})
		}
	}

	inquiries := []inquiry{settings}
	if !version.AtLeast(6, 0) {
		inquiries = append(inquiries, inquiry{"modules", []cluster.Command{{"MODULE", "LIST"}}, readModules})
	}
	if version.AtLeast(7, 0) {
		inquiries = append(inquiries, inquiry{"function libraries", []cluster.Command{{"FUNCTION", "LIST", "WITHCODE"}}, readLibraries})
	}
	if loggedIn && version.AtLeast(6, 0) {
		inquiries = append(inquiries, inquiry{"passwords set by ACL", []cluster.Command{{"ACL", "GETUSER", "default"}}, readDefaultUser})
	}
	return inquiries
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
