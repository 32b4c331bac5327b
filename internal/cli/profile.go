package cli

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newProfileCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "profile",
		Short: "Save how to reach a cluster, to use as @NAME",
		Long: `A profile holds a cluster's address, connection flags, zones and weights. @NAME
then serves as any ADDR, or as --from of an import. A flag overrides the
profile. No profile is ever used unless it is named.

Profiles are in rcm/profiles.yaml in your configuration directory, or in the
file that RCM_PROFILES names. You can edit it by hand.`,
		Example: `  rcm profile add prod 10.0.0.1:6379 --password-file ~/prod.password
  rcm check @prod`,
	}
	cmd.AddCommand(a.newProfileAddCommand(), a.newProfileListCommand(), a.newProfileRemoveCommand())
	return cmd
}

func (a *app) newProfileAddCommand() *cobra.Command {
	var replace bool
	var zones []ops.Zone
	var weights []ops.Weight
	cmd := &cobra.Command{
		Use:   "add NAME ADDR",
		Short: "Save an address with its connection flags, zones and weights",
		Long: `Saves ADDR, the connection flags, --zone and --weight as @NAME. It does not
connect. A profile holds where the password comes from, never the password: use
--password-file, --password-command or --askpass.

If ADDR is a profile, its settings are copied, and the flags override them.`,
		Example: `  rcm profile add prod 10.0.0.1:6379,10.0.0.2:6379 --user ops --askpass
  rcm profile add eu rediss://eu.example --password-command 'pass redis/eu'
  rcm profile add prod @prod --zone 10.0.0.1=a,10.0.0.2=b --replace`,
		RunE: func(cmd *cobra.Command, args []string) error {
			name, badName := parseProfileName(args[0])
			target, err := a.connection.Target(args[1])
			if err := cmp.Or(badName, err); err != nil {
				return err
			}
			target.Saved.Inherit(cmd.Flags())
			p, err := a.connection.Describe(cmd.Context(), name, target, zones, weights)
			if err != nil {
				return err
			}
			return a.profileAdd(cmd.Context(), p, replace)
		},
	}
	cmd.Flags().BoolVar(&replace, "replace", false, "replace the profile of that name, if there is one")
	connect.RegisterZones(cmd.Flags(), &zones)
	connect.RegisterWeights(cmd.Flags(), &weights)
	return cmd
}

func parseProfileName(arg string) (string, error) {
	name := strings.TrimPrefix(arg, "@")
	if !profile.ValidName(name) {
		return "", usage.Errorf("NAME comes first; %s", profile.NameRule)
	}
	return name, nil
}

func (a *app) profileAdd(ctx context.Context, p profile.Profile, replace bool) error {
	saved, err := connect.ParseProfile(p)
	if err != nil {
		return err
	}
	return a.editProfiles(ctx, func(file *profile.File, planned bool) (*profile.File, view.View, error) {
		outcome := view.ProfileSaved{File: file.Path, Profile: view.ProfileOf(saved), Planned: planned}
		switch old, exists := file.Find(p.Name); {
		case !exists:
			outcome.Change = "add"
		case old.Equal(p):
			outcome.Change = "none"
			return nil, outcome, nil
		case replace:
			outcome.Change = "replace"
		default:
			return nil, nil, usage.Errorf("%s has a @%s with other settings; add --replace to overwrite it", file.Path, p.Name)
		}
		edited, err := file.With(p)
		return edited, outcome, err
	})
}

// editProfiles writes the file that edit returns, unless that is nil. edit runs once for the plan,
// and again under the file's lock, since another rcm may have been quicker.
func (a *app) editProfiles(ctx context.Context, edit func(file *profile.File, planned bool) (*profile.File, view.View, error)) error {
	file, err := a.connection.Profiles()
	if err != nil {
		return err
	}
	return a.change(ctx, noLock, func() (proposal, error) {
		edited, plan, err := edit(file, true)
		return proposal{Review: ops.Review{Harmless: true}, plan: plan, run: func() (result view.View, err error) {
			update := func(file *profile.File) (edited *profile.File, err error) {
				edited, result, err = edit(file, false)
				return cmp.Or(edited, file), err
			}
			if edited == nil {
				_, err = update(file)
			} else {
				err = profile.Update(ctx, file.Path, update)
			}
			return ifDone(result, err)
		}}, err
	})
}

func (a *app) newProfileListCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List the profiles, and say where their file is",
		Example: "  rcm profile list",
		RunE: func(*cobra.Command, []string) error {
			file, err := a.connection.Profiles()
			if err != nil {
				return err
			}
			result := view.Profiles{File: file.Path, Profiles: []view.Profile{}}
			for _, p := range file.Profiles {
				saved, err := connect.ParseProfile(p)
				if err != nil {
					return usage.Wrap(err)
				}
				result.Profiles = append(result.Profiles, view.ProfileOf(saved))
			}
			a.console.Result(result)
			return nil
		},
	}
}

func (a *app) newProfileRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "remove NAME",
		Short:             "Remove a profile from the file",
		Example:           "  rcm profile remove prod",
		ValidArgsFunction: a.profileCompleter("", cobra.ShellCompDirectiveNoFileComp),
		RunE: func(cmd *cobra.Command, args []string) error {
			name, err := parseProfileName(args[0])
			if err != nil {
				return err
			}
			return a.editProfiles(cmd.Context(), func(file *profile.File, planned bool) (*profile.File, view.View, error) {
				if _, exists := file.Find(name); !exists {
					return nil, nil, connect.UnknownProfile(file, name)
				}
				edited, err := file.Without(name)
				return edited, view.ProfileRemoved{File: file.Path, Name: name, Planned: planned}, err
			})
		},
	}
}
