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
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type passwordFlags struct {
	file, user string
	saving     saveFlags
}

func (f *passwordFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.file, "new-password-file", "", "read the new password from `FILE`")
	flags.StringVar(&f.user, "for", "", "the ACL `USER` (default: the one that logs in)")
	f.saving.register(flags)
	registerRisks(flags, risk.Unlocked)
}

// check keeps an empty variable in a script from selecting another user or password.
func (f *passwordFlags) check(cmd *cobra.Command, _ []string) error {
	switch {
	case cmd.Flags().Changed("new-password-file") && f.file == "":
		return usage.Errorf("--new-password-file needs the name of a file")
	case cmd.Flags().Changed("for") && f.user == "", strings.ContainsAny(f.user, " \t\r\n"):
		return usage.Errorf("--for needs the name of a user, which has no spaces")
	}
	return nil
}

// login returns the login to change, with a password only from a file. isOwn says that rcm logs in as that user.
func (f *passwordFlags) login(ctx context.Context, own cluster.Options) (login password.Login, isOwn bool, err error) {
	login.User = cmp.Or(f.user, own.User, password.DefaultUser)
	if f.file != "" {
		login.Password, err = connect.ReadPasswordFile(ctx, "--new-password-file", f.file)
	}
	return login, login.User == cmp.Or(own.User, password.DefaultUser), err
}

func (a *app) newPasswordCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "password",
		Short: "Change a password without locking anyone out",
		Long: `Changes a password in two steps, between which both passwords work: add the new
one, switch the clients to it, and then retire the old one.`,
		Example: `  rcm password add 10.0.0.1:6379 --password-file old --new-password-file new
  rcm password retire 10.0.0.1:6379 --password-file new`,
	}
	cmd.AddCommand(a.newPasswordAddCommand(), a.newPasswordRetireCommand())
	return cmd
}

func (a *app) newPasswordAddCommand() *cobra.Command {
	var f passwordFlags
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
		PreRunE: func(cmd *cobra.Command, args []string) error {
			if err := f.check(cmd, args); err != nil || f.file != "" || a.console.Interactive() {
				return err
			}
			return usage.Errorf("name the new password with --new-password-file")
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error { return a.passwordAdd(ctx, c, &f) }),
	}
	f.register(cmd.Flags())
	return cmd
}

func (a *app) passwordAdd(ctx context.Context, c *ops.Cluster, f *passwordFlags) error {
	own := c.Client.Options()
	login, isOwn, err := f.login(ctx, own)
	if f.file == "" {
		login.Password, err = a.askNewPassword(ctx)
	}
	if err := cmp.Or(err, checkNewPassword(login.Password)); err != nil {
		return err
	}
	if isOwn {
		c.UseEitherPassword(ctx, own.Password, login.Password)
	}
	return a.change(ctx, c.Unlock, func() (proposal, error) {
		plan, err := c.PlanAddPassword(ctx, login)
		if isOwn && own.Password == login.Password && (is[*nodestate.UnusableError](err) || errors.Is(err, cluster.ErrCredentials)) {
			return proposal{}, fmt.Errorf("%w; until every node has the new password, log in with the old one", err)
		} else if err != nil {
			return proposal{}, err
		}
		choice, refusal, err := a.chooseSaving(ctx, &f.saving, settings.WithConfigFile(c.Snapshot.Nodes))
		return proposal{plan: view.PasswordAddPlanOf(plan, choice), question: "Add this password?", refusal: refusal, run: func() (view.View, error) {
			changes, err := c.Passwords(login, !f.saving.noSave).Add(ctx, plan)
			if err != nil {
				return nil, andThen(err, "The old passwords still work, and the same command finishes the job")
			}
			return nil, a.showSaved(view.PasswordResultOf(plan.User, changes, false), changes, "if such a node restarts, run this again")
		}}, err
	})
}

func (a *app) newPasswordRetireCommand() *cobra.Command {
	var f passwordFlags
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
		PreRunE: f.check,
		RunE:    a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error { return a.passwordRetire(ctx, c, &f) }),
	}
	f.register(cmd.Flags())
	registerRisks(cmd.Flags(), risk.Downtime)
	return cmd
}

func (a *app) passwordRetire(ctx context.Context, c *ops.Cluster, f *passwordFlags) error {
	own := c.Client.Options()
	login, isOwn, err := f.login(ctx, own)
	named := f.file != ""
	switch {
	case named:
	case !isOwn:
		return usage.Errorf("rcm logs in as another user, so name the password to keep with --new-password-file")
	case own.Password == "":
		return usage.Errorf("log in with the password to keep, or name it with --new-password-file")
	default:
		login.Password = own.Password
	}
	if err := cmp.Or(err, checkNewPassword(login.Password)); err != nil {
		return err
	}
	if isOwn { // the new one comes first, because the old one stops working half-way
		c.UseEitherPassword(ctx, login.Password, own.Password)
	}
	return a.change(ctx, c.Unlock, func() (proposal, error) {
		plan, err := c.PlanRetirePasswords(ctx, login, named)
		if err != nil {
			return proposal{}, err
		}
		choice, refusal, err := a.chooseSaving(ctx, &f.saving, settings.WithConfigFile(c.Snapshot.Nodes))
		review, shown, question := ops.Review{Risks: plan.Risks}, view.PasswordRetirePlanOf(plan, named, choice), "Does every client use the new password?"
		return proposal{Review: review, plan: shown, question: question, needsYes: true, refusal: refusal, run: func() (view.View, error) {
			changes, err := c.Passwords(login, !f.saving.noSave).Retire(ctx, plan)
			if err != nil {
				return nil, andThen(err, "Old passwords may still work on some nodes; the same command finishes the job")
			}
			return nil, a.showSaved(view.PasswordResultOf(plan.User, changes, true), changes, "put the new password on the server's command line before then")
		}}, err
	})
}

// checkNewPassword refuses an invisible last character, which nobody would copy into the clients.
func checkNewPassword(password string) error {
	if last, _ := utf8.DecodeLastRuneInString(password); unicode.In(last, unicode.White_Space, unicode.Cc, unicode.Cf) {
		return usage.Errorf("the new password ends with a space, a tab or another invisible character, which would become part of it; " +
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
		return "", usage.Errorf("type the same password twice; it cannot be empty")
	}
	return first, err
}
