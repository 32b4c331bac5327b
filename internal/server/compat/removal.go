package compat

import "github.com/rcm-cli/rcm/pkg/cluster"

// CLIConfirmsRemoval comes with a CLI whose latest release ends del-node with an [OK] line.
var CLIConfirmsRemoval = Feature{valkey: from(7, 2)}

// ForgetsOwnMaster is a replica's refusal of CLUSTER FORGET.
var ForgetsOwnMaster = ErrorClass{"forget my master"}

// Product returns the name by which a server's own CLI calls it.
func Product(node *cluster.Node) string {
	if node.Info.Version().Valkey {
		return "Valkey"
	}
	return "Redis"
}
