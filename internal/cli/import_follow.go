package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const defaultMaxPause = 2 * time.Second

type followFlags struct {
	enabled bool
	follow.Options
}

func (f *followFlags) register(flags *pflag.FlagSet) {
	f.MaxPause = defaultMaxPause
	flags.BoolVar(&f.enabled, "follow", false, "keep the cluster up to date until Ctrl-C")
	flags.BoolVar(&f.Cutover, "cutover", false, "follow, and then close the source to writes")
	flags.Var((*stall)(&f.MaxPause), "max-pause", "longest pause of writes in a cutover")
	flags.Bool(string(risk.WritersStopped), false, "cut over from a source that cannot be closed")
}

func (f *importFlags) checkFollow(options transfer.Options) error {
	switch {
	case f.flags.Changed("max-pause") && !f.following.Cutover:
		return usagef("--max-pause needs --cutover")
	case f.flags.Changed(string(risk.WritersStopped)) && !f.following.Cutover:
		return usagef("%s needs --cutover", risk.WritersStopped)
	case !options.Follow:
	case options.Move:
		return usagef("--move cannot go with --follow or --cutover, which would copy its deletions too")
	case options.Existing == transfer.Skip:
		return usagef("--skip-existing cannot go with --follow or --cutover, which make the cluster equal to the source")
	case isFile(f.from):
		return usagef("a file has no writes to follow")
	}
	return nil
}

// follow copies an open source into the cluster, and keeps that up to date.
func (a *app) follow(ctx context.Context, c *ops.Cluster, src *source.Source, options transfer.Options, f *importFlags) error {
	copyPlan, err := c.PlanTransfer(ctx, src, options)
	if err != nil {
		return err
	}
	f.following.CLI, f.following.Attended = f.login.redisCLI(src.Login.Options), a.console.Interactive() && !a.yes
	plan, err := copyPlan.PlanFollow(ctx, f.following.Options)
	if err != nil {
		return err
	}
	if proceed, err := a.approveTransfer(ctx, ui.FollowPlanOf(plan.Plan, c.Snapshot.Entry), plan.Risks); !proceed {
		return err
	}
	if plan.Attended {
		plan.Ask = a.console.AskCutover
	}
	done, err := plan.Run(ctx)
	a.console.Result(ui.FollowResultOf(done))
	if errors.Is(err, ui.ErrInterrupted) && plan.Cutover && len(done.Reopen) == 0 && !plan.Closed {
		return fmt.Errorf("%w before the cutover; the source still takes writes", err)
	}
	return err
}

// redisCLI returns the start of a redis-cli command that logs in the same way. It has no password.
func (f *loginFlags) redisCLI(options cluster.Options) []string {
	words := []string{"redis-cli"}
	if options.TLS != nil {
		words = append(words, "--tls")
	}
	for _, flag := range [][2]string{
		{"--sni", f.tls.serverName},
		{"--cacert", f.tls.caFile},
		{"--cacertdir", f.tls.caDir},
		{"--cert", f.tls.certFile},
		{"--key", f.tls.keyFile},
		{"--user", options.User},
	} {
		if flag[1] != "" {
			words = append(words, flag[:]...)
		}
	}
	if f.tls.insecure {
		words = append(words, "--insecure")
	}
	if options.Password != "" {
		words = append(words, "--askpass")
	}
	return words
}
