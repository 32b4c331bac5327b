// Package cli is rcm's command line. Each command parses its flags, has package ops make a plan, and
// picks the views of that plan and its result. A long command has a file of its own. The short ones
// are in check.go, inspect.go, members.go, move.go, roles.go, settings.go and transfer.go. The rest is shared:
//
//   - app.go runs a command line, handles signals, opens the cluster, and maps errors to exit codes
//   - root.go has the tree of commands, with its version and its completions
//   - change.go is the one way in which a plan is shown, asked about and run
//   - reviewed.go reads the file of --plan
//   - flags.go has the flags that several commands take, and source.go those that open a source
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/classic"
	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/trace"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type app struct {
	console    *console.Console
	connection connect.Flags
	options    ops.Options
	limits     settleFlags
	consent    risk.Consent
	trace      bool

	command  *cobra.Command    // once its flags are parsed
	classic  *classic.Spelling // nil in the plain spelling
	source   *sourceLogin      // nil until an import or a diff opens its source
	reviewed *reviewedPlan     // nil without --plan
	reporter view.Reporter
}

// Main runs rcm and returns its exit code.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer, getenv func(string) string) int {
	logging.Disable()
	a := &app{console: console.New(stdin, stdout, stderr, getenv)}
	a.connection.Getenv, a.connection.ReadPassword = getenv, a.console.ReadPassword
	a.console.Complete, a.reporter.Console = a.complete, a.console
	ctx, stopSignals := a.interruptible(stderr)
	defer stopSignals()

	root := a.newRoot()
	root.SetOut(stdout)
	root.SetErr(stderr)
	command, err := a.execute(ctx, root, args)
	a.connection.Close()
	if command.Name() == cobra.ShellCompRequestCmd {
		return exitOK // flags such as --json belong to the line being completed
	}

	code, failure := a.outcome(err)
	if code == exitUsage && slices.Contains(args, "--json") {
		a.console.JSON = true // parsing may have stopped before the flag
	}
	if err := a.console.Finish(usage.CommandName(command), failure); err != nil && code == exitOK {
		fmt.Fprintln(stderr, "rcm:", err)
		code = exitFailed
	}
	return a.exitCode(code)
}

func (a *app) execute(ctx context.Context, root *cobra.Command, args []string) (*cobra.Command, error) {
	readStdin := func(limit int64) ([]byte, error) { return a.console.ReadAll(ctx, limit) }
	args, line, err := classic.Translator{Root: root, Getenv: a.connection.Getenv, ReadStdin: readStdin}.Translate(args)
	if line != nil {
		a.classic = classic.Apply(line, a.console, &a.connection, &a.options)
	}
	if err := cmp.Or(err, usage.RefuseStrayLogins(root, args)); err != nil {
		return root, err
	}
	if command, _, _ := root.Find(args); line == nil { // usage.Execute reports an unknown command
		if err := usage.CheckWords(command, args); err != nil {
			return command, err
		}
	}
	root.PersistentPreRun = func(cmd *cobra.Command, _ []string) {
		a.command, a.consent.Flags = cmd, acceptedBy(cmd.Flags())
		a.connection.ClientName = holder.Self(usage.CommandName(cmd)).Name()
		if a.classic != nil {
			a.classic.Begin()
		}
	}
	return usage.Execute(ctx, root, args)
}

// exitCode is 0 or 1 in the classic spelling, as redis-cli's is.
func (a *app) exitCode(code int) int {
	if a.classic != nil {
		return min(code, exitFailed)
	}
	return code
}

type runE = func(cmd *cobra.Command, args []string) error

// onCluster runs a command with the cluster that its ADDR names. The client connects at its first use.
func (a *app) onCluster(run func(ctx context.Context, c *ops.Cluster, args []string) error) runE {
	return func(cmd *cobra.Command, args []string) error {
		ctx := a.traced(cmd.Context())
		target, err := a.connection.Target(addrArguments(cmd, args)...)
		if err != nil {
			return err
		}
		target.Saved.Inherit(cmd.Flags())
		if migrates, _ := cmd.Flags().GetBool("migrate"); migrates && cmd.Flag("atomic").Value.String() == "always" { // a command may lack the flags
			return usage.Errorf("--migrate and --atomic always exclude each other")
		}
		options, err := a.connection.Options(ctx, &a.connection.Login, target)
		if err != nil {
			return err
		}
		c := a.newCluster(options, target.Addresses)
		defer c.Close()
		return run(c.Guard(ctx), c, args)
	}
}

// observing runs a command that reports on the nodes as they are.
func (a *app) observing(report func(ctx context.Context, c *ops.Cluster, args []string) error) runE {
	return a.onCluster(func(ctx context.Context, c *ops.Cluster, args []string) error {
		if err := c.ObserveNow(ctx); err != nil {
			return err
		}
		return report(ctx, c, args)
	})
}

func addrArguments(cmd *cobra.Command, args []string) []string {
	names := usage.ArgumentNames(cmd)
	if at := slices.Index(names, "ADDR"); at >= 0 && at < len(args) {
		return args[at : at+1]
	} else if via := cmd.Flag("via"); via != nil && via.Changed { // it may have the login, or name the profile
		return append(slices.Clip(args), via.Value.String())
	} else if slices.Contains(names, "ADDR...") || slices.Contains(names, "SERVER...") {
		return args
	}
	return nil
}

func (a *app) addressesIn(args ...string) ([]cluster.Address, error) {
	target, err := a.connection.Target(args...)
	return target.Addresses, err
}

func (a *app) newCluster(options cluster.Options, addresses []cluster.Address) *ops.Cluster {
	return &ops.Cluster{
		Client: cluster.NewClient(options, addresses...), Given: addresses, DryRun: a.console.DryRun, PreferIPv6: a.connection.IPv6,
		SettleTimeout: a.limits.settle, SyncTimeout: a.limits.sync, Consent: &a.consent, Report: a.report,
	}
}

func (a *app) report(event ops.Event) {
	a.reporter.Report(event)
	if a.classic != nil {
		a.classic.Report(event)
	}
}

func (a *app) traced(ctx context.Context) context.Context {
	if !a.trace {
		return ctx
	}
	return trace.With(ctx, a.console.Trace)
}

// interruptible ends its context at the first signal, so that work stops at a safe point. A second ends the process.
func (a *app) interruptible(stderr io.Writer) (ctx context.Context, stop func()) {
	// A reader that goes away, as head does, must not end a move half-way.
	signal.Ignore(syscall.SIGPIPE)
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // nohup has asked to ignore it
		signal.Notify(signals, syscall.SIGHUP)
	}

	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		if _, ok := <-signals; !ok {
			return
		}
		cancel(console.ErrInterrupted)
		// Most commands stop so quickly that a notice would only be noise.
		notice := time.AfterFunc(300*time.Millisecond, func() {
			a.console.Notef("Stopping at the next safe point. Interrupt again to stop at once.")
		})
		defer notice.Stop()
		// timeout(1) signals both its child and the process group, which is one request.
		const sameRequest = 50 * time.Millisecond
		first := time.Now()
		for range signals {
			if time.Since(first) >= sameRequest {
				fmt.Fprintln(stderr, "\nrcm: stopped at once; run the command again to finish what is half done")
				os.Exit(a.exitCode(exitInterrupted))
			}
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(signals)
		cancel(nil)
	}
}

const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitLocked      = 3
	exitInterrupted = 130
)

// shownError fails a command whose result has already said why. Only the JSON document has its text.
type shownError struct{ error }

func (e shownError) Unwrap() error { return e.error }

func is[Kind error](err error) bool {
	_, ok := errors.AsType[Kind](err)
	return ok
}

// outcome is the one map from errors to exit codes.
func (a *app) outcome(err error) (code int, failure *console.Failure) {
	if err == nil {
		return exitOK, nil
	}
	code, failure = exitFailed, &console.Failure{Code: "failed", Message: advice.Of(err), Shown: is[shownError](err)}
	if hint := a.hint(err); hint != "" {
		last := &failure.Message[len(failure.Message)-1]
		last.Prose = strings.TrimSuffix(last.Prose, ".") // servers end their refusals with one
		failure.Message = advice.Textf("%s; %s", failure.Message, hint)
	}
	unhealthy, isUnhealthy := errors.AsType[*health.UnhealthyError](err)
	risky, isRisky := errors.AsType[*risk.Error](err)
	switch {
	case errors.Is(err, console.ErrInterrupted):
		code, failure.Code = exitInterrupted, "interrupted"
	case isUsage(err):
		code, failure.Code = exitUsage, "usage"
	case errors.Is(err, cluster.ErrLocked):
		code, failure.Code = exitLocked, "locked"
		if locked, ok := errors.AsType[ops.LockedError](err); ok {
			failure.Lock = view.LockOf(locked.Holder)
		}
	case isRisky:
		failure.Code, failure.Risks = "risk", console.RisksOf(risky.Risks, nil)
	case errors.Is(err, console.ErrDeclined), errors.Is(err, console.ErrNoAnswer):
		failure.Code = "declined"
	case errors.Is(err, ops.ErrPlanOutdated):
		failure.Code = "plan-outdated"
	case errors.Is(err, cluster.ErrUnknownNode):
		failure.Code = "unknown-node"
	case isUnhealthy:
		failure.Code, failure.Findings = "unhealthy", view.FindingsOf(unhealthy.Findings)
	case is[ops.ConnectError](err):
		failure.Code = "unreachable"
	}
	if a.classic != nil {
		a.classic.Word(err, failure)
	}
	return code, failure
}

func isUsage(err error) bool { return is[usage.Error](err) || is[ops.OptionError](err) }

// sourceLogin is the login of the --from- flags, and tells which servers it is for.
type sourceLogin struct {
	login *connect.Login
	isFor func(address string) bool
}

func (a *app) loginFor(address string) *connect.Login {
	if a.source != nil && a.source.isFor(address) {
		return a.source.login
	}
	return &a.connection.Login
}

// hint names the flag that mends an error from a package that knows no flags, or returns "".
func (a *app) hint(err error) string {
	contact, namesNode := errors.AsType[*cluster.CommandError](err)
	unopened, isSource := errors.AsType[sourceError](err)
	switch {
	case errors.Is(err, cluster.ErrLocked):
		return "nothing was changed, so try again when it has ended"
	case isSource:
		return unopened.login.Hint(err)
	case namesNode:
		return a.loginFor(contact.Node.String()).Hint(err)
	}
	return a.connection.Login.Hint(err)
}

func (a *app) complete(command advice.Command) advice.Command {
	address, _, _ := strings.Cut(cmp.Or(command.Cluster, command.Newcomer), ",")
	if address == "" {
		return command
	}
	command = a.connection.Complete(a.loginFor(address), command)
	advised, _, _ := a.command.Root().Find(strings.Fields(command.Name)) // rcm advises only its own commands
	zones := a.command.Flags().Lookup("zone")
	// --zone may name a NEW that has not joined, which another command would refuse.
	if zones != nil && zones.Changed && advised.Flags().Lookup("zone") != nil && !slices.Contains(usage.ArgumentNames(a.command), "NEW") {
		command.Args = append(command.Args, "--zone", zones.Value.String())
	}
	return command
}
