// Package cli is rcm's command line: one file for each command, and the one
// map from errors to exit codes. A command parses its flags, has package ops
// make a plan, shows it, asks, runs it and shows the result.
package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/trace"
)

// app is what the commands share during one run.
type app struct {
	console    *ui.Console
	getenv     func(string) string
	connection connectionFlags
	limits     settleFlags
	policy     policy
	clientName string // of every connection
	consent    risk.Consent
	yes        bool
	dryRun     bool
	trace      bool
	helpErr    error // cobra lets help return none
	cleanUps   []func()
}

// Main runs rcm and returns its exit code.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer, getenv func(string) string) int {
	logging.Disable()
	a := &app{console: ui.NewConsole(stdin, stdout, stderr, getenv), getenv: getenv}
	ctx, stopSignals := a.interruptible(stderr)
	defer stopSignals()

	root := a.newRoot()
	root.SetOut(stdout)
	root.SetErr(stderr)
	command, err := a.execute(ctx, root, args)
	for _, cleanUp := range slices.Backward(a.cleanUps) {
		cleanUp()
	}

	if command.Name() == cobra.ShellCompRequestCmd {
		return exitOK // flags such as --json belong to the line being completed
	}

	code, failure := a.outcome(err)
	if code == exitUsage && slices.Contains(args, "--json") {
		a.console.JSON = true // parsing may have stopped before the flag
	}
	if err := a.console.Finish(commandName(command), a.dryRun, failure); err != nil && code == exitOK {
		fmt.Fprintln(stderr, "rcm:", err)
		code = exitFailed
	}
	if a.console.Classic {
		return min(code, exitFailed)
	}
	return code
}

// execute runs a command line in either spelling, and returns the command it named.
func (a *app) execute(ctx context.Context, root *cobra.Command, args []string) (*cobra.Command, error) {
	plain, err := translator{root, a.getenv, func() ([]byte, error) { return a.console.ReadAll(ctx) }}.translate(args)
	a.console.Classic, a.policy = plain.classic, plain.policy
	if err == nil {
		err = refuseStrayLogins(root, plain.args)
	}
	if err != nil {
		return root, err
	}
	root.PersistentPreRun = func(cmd *cobra.Command, _ []string) { // by then the flags are known
		if plain.ignored > 0 {
			a.console.Warnf("Ignoring %s after the options, as redis-cli does.", phrase.Count(plain.ignored, "argument"))
		}
		a.consent.Flags = acceptedBy(cmd.Flags())
		a.clientName = holder.Self(commandName(cmd)).Name()
		cmd.SetContext(a.traced(cmd.Context()))
	}
	a.refuseUnknownTopics(root)
	root.SetArgs(plain.args)
	if command, _, _ := root.Find(plain.args); !plain.classic { // running it reports a mistake
		if err := checkWords(command, plain.args); err != nil {
			return command, err
		}
	}
	command, err := root.ExecuteContextC(ctx)
	return command, cmp.Or(err, a.helpErr)
}

// commandName returns "check" or "config set", and "" for the root.
func commandName(cmd *cobra.Command) string {
	return strings.TrimSpace(strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()))
}

func (a *app) traced(ctx context.Context) context.Context {
	if !a.trace {
		return ctx
	}
	return trace.With(ctx, a.console.Trace)
}

// atExit runs cleanUp when the command has ended, last first.
func (a *app) atExit(cleanUp func()) { a.cleanUps = append(a.cleanUps, cleanUp) }
