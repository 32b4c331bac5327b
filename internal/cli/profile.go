package cli

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/ui"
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
		Args: subcommandsOnly,
		RunE: showHelp,
	}
	cmd.AddCommand(a.newProfileAddCommand(), a.newProfileListCommand(), a.newProfileRemoveCommand())
	return cmd
}

type profileAddOptions struct {
	replace bool
	zones   zoneFlag
	weights weightFlag
}

func (a *app) newProfileAddCommand() *cobra.Command {
	var o profileAddOptions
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.profileAdd(cmd.Context(), args[0], args[1], o) },
	}
	cmd.Flags().BoolVar(&o.replace, "replace", false, "replace the profile of that name, if there is one")
	o.zones.register(cmd.Flags())
	o.weights.register(cmd.Flags())
	return cmd
}

func parseProfileName(arg string) (string, error) {
	name := strings.TrimPrefix(arg, "@")
	if !profile.ValidName(name) {
		return "", usagef("NAME comes first; %s", profile.NameRule)
	}
	return name, nil
}

func (a *app) profileAdd(ctx context.Context, nameArg, addr string, o profileAddOptions) error {
	name, err := parseProfileName(nameArg)
	if err != nil {
		return err
	}
	p, err := a.describeProfile(ctx, addr, o)
	if err != nil {
		return err
	}
	p.Name = name
	saved, err := parseProfile(p)
	if err != nil {
		return err
	}
	view := ui.ProfileSaved{Profile: saved.view(), Planned: true}
	done, err := a.editProfiles(ctx, func(file *profile.File) (*profile.File, ui.View, error) {
		view.File = file.Path
		switch old, exists := file.Find(name); {
		case !exists:
			view.Change = "add"
		case old.Equal(p):
			view.Change = "none"
			return nil, view, nil
		case o.replace:
			view.Change = "replace"
		default:
			return nil, nil, usagef("%s has a @%s with other settings; add --replace to overwrite it", file.Path, name)
		}
		edited, err := file.With(p)
		return edited, view, err
	})
	if view.Planned = false; done {
		a.console.Result(view)
	}
	return err
}

// editProfiles shows the plan that edit returns, and writes the file unless that is nil. edit
// runs again under the lock, since another rcm may have been quicker.
func (a *app) editProfiles(ctx context.Context, edit func(*profile.File) (*profile.File, ui.View, error)) (done bool, err error) {
	file, err := a.readProfiles()
	if err != nil {
		return false, err
	}
	edited, plan, err := edit(file)
	if err != nil {
		return false, err
	}
	if a.console.Plan(plan); a.dryRun {
		return a.agree(ctx, ui.Question{})
	}
	if edited != nil {
		err = profile.Update(ctx, file.Path, func(file *profile.File) (*profile.File, error) {
			edited, _, err := edit(file)
			return cmp.Or(edited, file), err
		})
	}
	return err == nil, err
}

func (p savedProfile) view() ui.Profile {
	view := ui.Profile{Name: p.Name, Addresses: p.addresses, User: p.User, Password: "environment", TLS: p.TLS, Zones: []ui.ProfileZone{}, Weights: []ui.ProfileWeight{}}
	switch {
	case p.PasswordFile != "":
		view.Password = "file"
	case p.PasswordCommand != "":
		view.Password = "command"
	case p.AskPassword:
		view.Password = "prompt"
	}
	for _, e := range p.zones {
		view.Zones = append(view.Zones, ui.ProfileZone{Place: addressOrHost(e.where), Zone: e.zone})
	}
	for _, w := range p.weights {
		view.Weights = append(view.Weights, ui.ProfileWeight{Node: w.node, Weight: w.amount})
	}
	return view
}

func (a *app) newProfileListCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List the profiles, and say where their file is",
		Example: "  rcm profile list",
		Args:    argsAsInUse,
		RunE:    func(*cobra.Command, []string) error { return a.profileList() },
	}
}

func (a *app) profileList() error {
	file, err := a.readProfiles()
	if err != nil {
		return err
	}
	view := ui.Profiles{File: file.Path, Profiles: []ui.Profile{}}
	for _, p := range file.Profiles {
		saved, err := parseProfile(p)
		if err != nil {
			return usageError{err}
		}
		view.Profiles = append(view.Profiles, saved.view())
	}
	a.console.Result(view)
	return nil
}

func (a *app) newProfileRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "remove NAME",
		Short:             "Remove a profile from the file",
		Example:           "  rcm profile remove prod",
		Args:              argsAsInUse,
		ValidArgsFunction: a.profileCompleter("", cobra.ShellCompDirectiveNoFileComp),
		RunE:              func(cmd *cobra.Command, args []string) error { return a.profileRemove(cmd.Context(), args[0]) },
	}
}

func (a *app) profileRemove(ctx context.Context, nameArg string) error {
	name, err := parseProfileName(nameArg)
	if err != nil {
		return err
	}
	view := ui.ProfileRemoved{Name: name, Planned: true}
	done, err := a.editProfiles(ctx, func(file *profile.File) (*profile.File, ui.View, error) {
		if _, exists := file.Find(name); !exists {
			return nil, nil, unknownProfile(file, name)
		}
		view.File = file.Path
		edited, err := file.Without(name)
		return edited, view, err
	})
	if view.Planned = false; done {
		a.console.Result(view)
	}
	return err
}
