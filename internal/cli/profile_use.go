package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// savedProfile is a profile whose values have been read as the flags read them. The
// zero value stands for none.
type savedProfile struct {
	profile.Profile
	addresses  []cluster.Address
	timeout    time.Duration
	addressMap addressMap
	zones      zoneFlag
	weights    weightFlag
}

// profileName reads "@NAME".
func profileName(text string) (name string, ok bool) {
	name, ok = strings.CutPrefix(text, "@")
	return name, ok && profile.ValidName(name)
}

func (a *app) readProfiles() (*profile.File, error) {
	path, err := profile.Path(a.getenv("RCM_PROFILES"))
	if err != nil {
		return nil, usageError{err}
	}
	file, err := profile.Read(path)
	if err != nil {
		return nil, usageError{err}
	}
	return file, nil
}

// expand reads the profile that the endpoints name, if any, and puts its addresses in its place.
func (a *app) expand(e *endpoints) (saved savedProfile, err error) {
	if e.lacksPort && a.console.Classic { // -p is ignored there, so the default could be another cluster's port
		return saved, usagef("an address has no port; write host:port")
	}
	if e.profile == "" {
		return saved, nil
	}
	if saved, err = a.loadProfile(e.profile); err != nil {
		return saved, err
	}
	var addresses []cluster.Address
	for _, address := range slices.Insert(e.addresses, e.profileAt, saved.addresses...) {
		if !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	e.addresses = addresses
	return saved, nil
}

// loadProfile reads a profile once, so that an edit cannot mix two versions in one run.
func (a *app) loadProfile(name string) (savedProfile, error) {
	if saved, ok := a.connection.profiles[name]; ok {
		return saved, nil
	}
	file, err := a.readProfiles()
	if err != nil {
		return savedProfile{}, err
	}
	p, ok := file.Find(name)
	if !ok {
		return savedProfile{}, unknownProfile(file, name)
	}
	saved, err := parseProfile(p)
	if err != nil {
		return savedProfile{}, usageError{err}
	}
	a.connection.profiles[name] = saved
	return saved, nil
}

func unknownProfile(file *profile.File, name string) error {
	var names []string
	for _, p := range file.Profiles {
		names = append(names, "@"+p.Name)
	}
	if names == nil {
		return usagef("there is no @%s, since %s has no profiles; see 'rcm profile add --help'", name, file.Path)
	}
	return usagef("there is no @%s in %s, which has %s", name, file.Path, phrase.List(names))
}

var errPasswordInProfile = errors.New("a profile never holds a password; say where it comes from, with --password-file, --password-command or --askpass, and give the user with --user")

func parseProfile(p profile.Profile) (savedProfile, error) {
	saved := savedProfile{Profile: p, addressMap: addressMap{}}
	target, err := parseEndpoints(p.Address)
	switch {
	case err != nil:
	case target.password != "":
		err = errPasswordInProfile
	case target.profile != "":
		err = errors.New("it cannot be another profile")
	default:
		err = target.requireWholeCluster()
	}
	if err != nil {
		return saved, p.Blame("address", err)
	}
	saved.addresses, saved.TLS = target.addresses, p.TLS || target.tls
	saved.User, saved.ServerName = cmp.Or(p.User, target.user), cmp.Or(p.ServerName, target.serverName)
	if !saved.TLS && (p.ServerName+p.CAFile+p.CADir+p.CertFile+p.KeyFile != "" || p.ChainOnly || p.Insecure) {
		return saved, p.Blame("address", errors.New(`the certificate settings need "tls: true", or a rediss:// address`))
	}
	if p.ConnectTimeout != "" {
		var timeout seconds
		if err := timeout.Set(p.ConnectTimeout); err != nil {
			return saved, p.Blame("connect-timeout", err)
		}
		saved.timeout = time.Duration(timeout)
	}
	for _, list := range []struct {
		pairs []profile.Pair
		add   func(key, value string) error
	}{
		{p.AddressMap, func(key, value string) error { return saved.addressMap.add(key + "=" + value) }},
		{p.Zones, saved.zones.add},
		{p.Weights, saved.weights.add},
	} {
		for _, pair := range list.pairs {
			if err := list.add(pair.Key, pair.Value); err != nil {
				return saved, p.BlamePair(pair, err)
			}
		}
	}
	return saved, saved.Anchor(p.Dir())
}

// leavingProfile refuses to remove the last node through which the profile in use finds the cluster,
// since the profile would follow that server into another one. Beside other addresses it is only
// a warning: a change is refused if they lead to different clusters.
func (a *app) leavingProfile(s *cluster.Snapshot, node *cluster.Node) (warnings []string, err error) {
	for name, saved := range a.connection.profiles {
		var leaves, stays bool
		for _, address := range saved.addresses {
			found, _ := s.Find(address.String()) // a name that no node announces may be a load balancer's
			leaves, stays = leaves || found == node, stays || found != nil && found != node
		}
		switch {
		case leaves && !stays:
			return nil, fmt.Errorf("@%[1]s would be left without the address of a member; add one first, with 'rcm profile add %[1]s @%[1]s,HOST:PORT --replace'", name)
		case leaves, !stays && len(saved.addresses) == 1 && s.Entry == node:
			warnings = append(warnings, fmt.Sprintf("@%s has the address of %s; replace it in the file that 'rcm profile list' names", name, node))
		}
	}
	return warnings, nil
}

// inheritor is the value of a flag that a profile adds to, such as --zone.
type inheritor interface {
	inherit(saved savedProfile, warn func(format string, args ...any))
}

// addProfiles makes cmd and its subcommands apply the profile in their ADDR to their own flags.
func (a *app) addProfiles(cmd *cobra.Command) {
	for _, subcommand := range cmd.Commands() {
		a.addProfiles(subcommand)
	}
	run, names := cmd.RunE, strings.Fields(cmd.Use)[1:]
	at := slices.IndexFunc(names, func(name string) bool { return strings.HasPrefix(name, "ADDR") })
	if run == nil || at < 0 {
		return
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		addrs := args[min(at, len(args)):]
		if names[at] == "ADDR" {
			addrs = addrs[:min(1, len(addrs))]
		}
		// The command reports a malformed ADDR when it comes to it.
		if target, _ := parseEndpoints(addrs...); target.profile != "" {
			saved, err := a.loadProfile(target.profile)
			if err != nil {
				return err
			}
			cmd.Flags().VisitAll(func(flag *pflag.Flag) {
				if value, ok := flag.Value.(inheritor); ok {
					value.inherit(saved, a.console.Warnf)
				}
			})
			a.console.Reword = saved.reword
		}
		return run(cmd, args)
	}
}
