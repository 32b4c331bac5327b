package reshard

import (
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func transaction(commands []cluster.Command) []cluster.Command {
	return slices.Concat([]cluster.Command{{"MULTI"}}, commands, []cluster.Command{{"EXEC"}})
}

func transactionErr(replies cluster.Replies) error {
	return append(replies, replies[len(replies)-1].Items()...).Err()
}
