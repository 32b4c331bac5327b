package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type passwordOptions struct {
	file, user string
	saving     saveFlags
}

func (o *passwordOptions) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.file, "new-password-file", "", "read the new password from `FILE`")
	cmd.Flags().StringVar(&o.user, "for", "", "the ACL `USER` (default: the one that logs in)")
	o.saving.register(cmd.Flags())
	// An empty variable in a script must not select another user or password.
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case cmd.Flags().Changed("new-password-file") && o.file == "":
			return usagef("--new-password-file needs the name of a file")
		case cmd.Flags().Changed("for") && o.user == "", strings.ContainsAny(o.user, " \t\r\n"):
			return usagef("--for needs the name of a user, which has no spaces")
		}
		return o.saving.check()
	}
}

func (a *app) newPasswordCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "password",
		GroupID: groupNodes,
		Short:   "Change a password without locking anyone out",
		Long: `Changes a password in two steps, between which both passwords work: add the new
one, switch the clients to it, and then retire the old one.`,
		Example: `  rcm password add 10.0.0.1:6379 --password-file old --new-password-file new
  rcm password retire 10.0.0.1:6379 --password-file new`,
		Args: subcommandsOnly,
		RunE: showHelp,
	}
	cmd.AddCommand(a.newPasswordAddCommand(), a.newPasswordRetireCommand())
	return cmd
}

func (a *app) newPasswordAddCommand() *cobra.Command {
	var o passwordOptions
	cmd := &cobra.Command{
		Use:   "add ADDR",
		Short: "Make a new password work beside the old one",
		Long: `Gives a user a new password on every node, beside those that it has. If nodes
replicate as that user, they then switch to the new password. Each step is
proven with a new login. It is safe to repeat.

Every node must answer. At a terminal, rcm asks for the new password unless a
file holds it. Where a node has a config file, choose --save or --no-save; a
terminal asks.`,
		Example: `  rcm password add 10.0.0.1:6379 --password-file old --new-password-file new
  rcm password add 10.0.0.1:6379 --user admin --askpass --for app`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.passwordAdd(cmd.Context(), args[0], o) },
	}
	o.register(cmd)
	return cmd
}

func (a *app) passwordAdd(ctx context.Context, addr string, o passwordOptions) error {
	if o.file == "" && !a.console.Interactive() {
		return usagef("name the new password with --new-password-file")
	}
	job, err := a.readPasswordJob(ctx, addr, o)
	if err == nil && o.file == "" {
		job.login.Password, err = a.askNewPassword(ctx)
	}
	if err := cmp.Or(err, checkNewPassword(job.login.Password)); err != nil {
		return err
	}
	c := a.openWithEither(ctx, job, job.options.Password, job.login.Password)
	return a.carryOut(ctx, c, func() (proposal, error) { return a.proposeAddPassword(ctx, c, job, &o.saving) })
}

func (a *app) proposeAddPassword(ctx context.Context, c *ops.Cluster, job passwordJob, saving *saveFlags) (proposal, error) {
	ctx, err := c.ObserveLocked(ctx, nodestate.Wait{})
	if job.isOwn() && job.options.Password == job.login.Password && (is[*nodestate.UnusableError](err) || errors.Is(err, cluster.ErrCredentials)) {
		return proposal{}, fmt.Errorf("%w; until every node has the new password, log in with the old one", err)
	} else if err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanAddPassword(ctx, job.login)
	if err != nil {
		return proposal{}, err
	}
	return a.withSaveChoice(ctx, saving, settings.WithConfigFile(c.Snapshot.Nodes), func(choice ui.Saving) proposal {
		return proposal{plan: ui.PasswordAddPlanOf(plan, choice), question: ui.Question{Text: "Add this password?"}, run: func() error {
			changes, err := c.Passwords(job.login, !saving.noSave).Add(ctx, plan)
			if err != nil {
				return fmt.Errorf("%w\nThe old passwords still work, and the same command finishes the job", err)
			}
			a.console.Result(ui.PasswordAddResultOf(plan.User, changes))
			return a.reportUnsaved(changes, "if such a node restarts, run this again")
		}}
	})
}

func (a *app) newPasswordRetireCommand() *cobra.Command {
	var o passwordOptions
	cmd := &cobra.Command{
		Use:   "retire ADDR",
		Short: "Remove every password but the new one",
		Long: `Removes all of a user's passwords but the new one, on every node. The new one is
the one that rcm logs in with, unless a file names it. Run it when every client
has switched: the servers cannot tell who has not, so it needs a yes. Where a
node has a config file, choose --save or --no-save; a terminal asks.

It refuses if a node does not answer, lacks the new password, or replicates with
an old one. It is safe to repeat.`,
		Example: `  rcm password retire 10.0.0.1:6379 --password-file new --save --yes
  rcm password retire 10.0.0.1:6379 --askpass --for app --new-password-file new`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.passwordRetire(cmd.Context(), args[0], o) },
	}
	o.register(cmd)
	registerRisks(cmd.Flags(), risk.Downtime)
	return cmd
}

func (a *app) passwordRetire(ctx context.Context, addr string, o passwordOptions) error {
	job, err := a.readPasswordJob(ctx, addr, o)
	named := o.file != ""
	switch {
	case err != nil:
		return err
	case named:
	case !job.isOwn():
		return usagef("rcm logs in as another user, so name the password to keep with --new-password-file")
	case job.options.Password == "":
		return usagef("log in with the password to keep, or name it with --new-password-file")
	default:
		job.login.Password = job.options.Password
	}
	if err := checkNewPassword(job.login.Password); err != nil {
		return err
	}
	// The new one comes first, because the old one stops working half-way.
	c := a.openWithEither(ctx, job, job.login.Password, job.options.Password)
	return a.carryOut(ctx, c, func() (proposal, error) { return a.proposeRetirePasswords(ctx, c, job.login, named, &o.saving) })
}

func (a *app) proposeRetirePasswords(ctx context.Context, c *ops.Cluster, login password.Login, named bool, saving *saveFlags) (proposal, error) {
	ctx, err := c.ObserveLocked(ctx, nodestate.Wait{})
	if err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanRetirePasswords(ctx, login, named)
	if err != nil {
		return proposal{}, err
	}
	question := ui.Question{Text: "Does every client use the new password?", Required: true}
	return a.withSaveChoice(ctx, saving, settings.WithConfigFile(c.Snapshot.Nodes), func(choice ui.Saving) proposal {
		return proposal{plan: ui.PasswordRetirePlanOf(plan, named, choice), risks: plan.Risks, question: question, run: func() error {
			changes, err := c.Passwords(login, !saving.noSave).Retire(ctx, plan)
			if err != nil {
				return fmt.Errorf("%w\nOld passwords may still work on some nodes; the same command finishes the job", err)
			}
			a.console.Result(ui.PasswordRetireResultOf(plan.User, changes))
			return a.reportUnsaved(changes, "put the new password on the server's command line before then")
		}}
	})
}

// passwordJob is how rcm logs in, and the login that it is to change.
type passwordJob struct {
	options   cluster.Options
	addresses []cluster.Address
	login     password.Login // without a password unless a file has one
}

// isOwn reports whether rcm logs in as the user whose password changes.
func (j passwordJob) isOwn() bool {
	return j.login.User == cmp.Or(j.options.User, password.DefaultUser)
}

func (a *app) readPasswordJob(ctx context.Context, addr string, o passwordOptions) (job passwordJob, err error) {
	if job.options, job.addresses, err = a.connection.options(ctx, a, addr); err != nil {
		return job, err
	}
	job.login.User = cmp.Or(o.user, job.options.User, password.DefaultUser)
	if o.file != "" {
		job.login.Password, err = readPasswordFile(ctx, "--new-password-file", o.file)
	}
	return job, err
}

// checkNewPassword refuses an end that nobody can see, and that clients would therefore not send.
func checkNewPassword(password string) error {
	if last, _ := utf8.DecodeLastRuneInString(password); unicode.In(last, unicode.White_Space, unicode.Cc, unicode.Cf) {
		return usagef("the new password ends with a space, a tab or another invisible character, which would become part of it; " +
			`remove that (cmd.exe's echo writes any space that stands before the ">")`)
	}
	return nil
}

func (a *app) askNewPassword(ctx context.Context) (string, error) {
	first, err := a.console.ReadPassword(ctx, "New password: ")
	if err != nil {
		return "", err
	}
	second, err := a.console.ReadPassword(ctx, "New password again: ")
	if err == nil && (first == "" || first != second) {
		return "", usagef("type the same password twice; it cannot be empty")
	}
	return first, err
}

// openWithEither is [app.open] for a run that may change its own login. It uses the
// second password if a node refuses the first.
func (a *app) openWithEither(ctx context.Context, job passwordJob, first, second string) *ops.Cluster {
	open := func(password string) *ops.Cluster {
		options := job.options
		if job.isOwn() {
			options.Password, options.Credentials = password, nil
		}
		return a.newCluster(options, job.addresses)
	}
	c := open(first)
	if job.isOwn() && first != second && c.RefusesLogin(ctx) {
		if other := open(second); !other.RefusesLogin(ctx) {
			c = other
		}
	}
	return c
}
