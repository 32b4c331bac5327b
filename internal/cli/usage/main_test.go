package usage_test

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

func runMain(args ...string) (code int, output string) {
	var text strings.Builder
	return cli.Main(args, strings.NewReader(""), &text, &text, func(string) string { return "" }), text.String()
}

func allCommands(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, subcommand := range cmd.Commands() {
		all = append(all, allCommands(subcommand)...)
	}
	return all
}
