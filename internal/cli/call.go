package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/inspect"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (a *app) newCallCommand() *cobra.Command {
	var roles roleFlags
	cmd := &cobra.Command{
		Use:   "call ADDR COMMAND...",
		Short: "Run a command on every node",
		Long: `Runs a command on all nodes at once, and prints their replies by address. At a
terminal, nodes with equal replies are grouped, unless --verbose is given. It
exits 1 if any node fails or cannot be reached, except the node that a CLUSTER
FORGET names.

Flags may stand anywhere. Words such as -1, -inf and -@all are passed on, and so
is every word after "--". A slow command needs a longer --connect-timeout.`,
		Example: `  rcm call 10.0.0.1:6379 DBSIZE --only-masters
  rcm call 10.0.0.1:6379 CONFIG SET slowlog-log-slower-than -1
  rcm call 10.0.0.1:6379 -- ECHO --json`,
		GroupID: groupInspect,
		RunE: func(cmd *cobra.Command, args []string) error {
			args, err := parseFlagsAmong(cmd, args)
			if err != nil {
				return err
			}
			if help, _ := cmd.Flags().GetBool("help"); help {
				return cmd.Help()
			}
			if err := argsAsInUse(cmd, args); err != nil {
				return err
			}
			return a.call(a.traced(cmd.Context()), args[0], args[1:], roles)
		},
	}
	cmd.Flags().SetInterspersed(false) // parseFlagsAmong takes over at ADDR
	roles.register(cmd.Flags())
	return cmd
}

// parseFlagsAmong parses the flags among words, and returns the other words. A
// word with one dash is a flag only if it is exactly a known letter. One with
// two always is, so that a mistyped --only-masters never runs on every node.
func parseFlagsAmong(cmd *cobra.Command, words []string) ([]string, error) {
	if cmd.ArgsLenAtDash() == 0 {
		return words, nil
	}
	var flags, others []string
	for len(words) > 0 && words[0] != "--" {
		word, taken := words[0], 1
		if strings.HasPrefix(word, "--") || findFlag(cmd, word) != nil && !strings.ContainsAny(word, "0123456789") {
			if needsValue(cmd, word) {
				taken = min(2, len(words))
			}
			flags = append(flags, words[:taken]...)
		} else {
			others = append(others, word)
		}
		words = words[taken:]
	}
	if err := cmd.Flags().Parse(flags); err != nil {
		return nil, usagef(`%w; to pass such a word to the nodes, put "--" before the command`, err)
	}
	return append(others, words[min(1, len(words)):]...), nil
}

func (a *app) call(ctx context.Context, addr string, command cluster.Command, roles roleFlags) error {
	if err := roles.check(); err != nil {
		return err
	}
	c, err := a.open(ctx, addr)
	if err == nil {
		err = c.Observe(ctx, nodestate.Wait{Needs: func(s *cluster.Snapshot, n *cluster.Node) bool {
			return roles.needs(s, n) && !inspect.EndsScript(command) && !inspect.Forgets(command, n)
		}})
	}
	if err != nil {
		return err
	}
	nodes := c.Snapshot.Filter(func(n *cluster.Node) bool { return roles.needs(c.Snapshot, n) })
	plan := ui.CallPlan{Command: inspect.Redacted(command), Nodes: ui.NodesOf(nodes)}
	if a.dryRun || inspect.Destroys(command) && a.console.Interactive() {
		if proceed, err := a.approve(ctx, plan, ui.Question{Text: "Run it?"}); !proceed {
			return err
		}
	}
	if len(nodes) == 0 {
		a.console.Alertf("the cluster has no replica, so the command ran nowhere")
	}

	answers := inspect.Call(ctx, c.Client, nodes, command)
	a.console.Result(ui.NewCall(plan.Command, answers))
	return a.judgeCall(ctx, command, answers)
}

// judgeCall returns an error if a node failed that could have run the command.
func (a *app) judgeCall(ctx context.Context, command cluster.Command, answers []inspect.Answer) error {
	failed, hint := 0, ""
	for _, answer := range answers {
		switch {
		case answer.Err == nil:
			continue
		case inspect.Forgets(command, answer.Node) && len(answers) > 1:
			a.console.Warnf("%s is the node to be forgotten, so its failure does not count", answer.Node)
			continue
		case compat.Is(answer.Err, compat.ReadOnly):
			hint = "; replicas take no writes, so add --only-masters"
		case compat.Is(answer.Err, compat.ForgetsOwnMaster):
			hint = "; a replica cannot forget its master, so first give it another with CLUSTER REPLICATE"
		}
		failed++
	}
	if failed == 0 {
		return nil
	}
	return errors.Join(context.Cause(ctx), fmt.Errorf("the command failed on %d of %s%s", failed, phrase.Count(len(answers), "node"), hint))
}
