package connect

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Saved is a profile whose values have been read as the flags read them. The
// zero value stands for none.
type Saved struct {
	profile.Profile
	Addresses  []cluster.Address
	timeout    time.Duration
	addressMap addressMap
	Zones      zones
	Weights    weights
}

// profileName reads "@NAME".
func profileName(text string) (name string, ok bool) {
	name, ok = strings.CutPrefix(text, "@")
	return name, ok && profile.ValidName(name)
}

// Profiles reads the file of profiles.
func (f *Flags) Profiles() (*profile.File, error) {
	path, err := profile.Path(f.Getenv("RCM_PROFILES"))
	if err != nil {
		return nil, usage.Wrap(err)
	}
	file, err := profile.Read(path)
	return file, usage.Wrap(err)
}

// expand reads the profile that the endpoints name, if any, and puts its addresses in its place.
func (f *Flags) expand(e *Endpoints) (err error) {
	if e.lacksPort && f.RequirePort {
		return usage.Errorf("an address has no port; write host:port")
	}
	if e.profile == "" {
		return nil
	}
	if e.Saved, err = f.loadProfile(e.profile); err != nil {
		return err
	}
	e.Addresses = list.Distinct(slices.Insert(e.Addresses, e.profileAt, e.Saved.Addresses...))
	return nil
}

// loadProfile reads a profile once, so that an edit cannot mix two versions in one run.
func (f *Flags) loadProfile(name string) (Saved, error) {
	if saved, ok := f.profiles[name]; ok {
		return saved, nil
	}
	file, err := f.Profiles()
	if err != nil {
		return Saved{}, err
	}
	p, ok := file.Find(name)
	if !ok {
		return Saved{}, UnknownProfile(file, name)
	}
	saved, err := ParseProfile(p)
	if err == nil {
		f.profiles[name] = saved
	}
	return saved, usage.Wrap(err)
}

// UnknownProfile is the error for a name that the file lacks.
func UnknownProfile(file *profile.File, name string) error {
	names := list.Map(file.Profiles, func(p profile.Profile) string { return "@" + p.Name })
	if names == nil {
		return usage.Errorf("there is no @%s, since %s has no profiles; see 'rcm profile add --help'", name, file.Path)
	}
	return usage.Errorf("there is no @%s in %s, which has %s", name, file.Path, phrase.List(names))
}

var errPasswordInProfile = errors.New("a profile never holds a password; say where it comes from, with --password-file, --password-command or --askpass, and give the user with --user")

// ParseProfile reads the values of a profile.
func ParseProfile(p profile.Profile) (Saved, error) {
	saved := Saved{Profile: p, addressMap: addressMap{}}
	target, err := ParseEndpoints(p.Address)
	switch {
	case err != nil:
	case target.Password != "":
		err = errPasswordInProfile
	case target.profile != "":
		err = errors.New("it cannot be another profile")
	default:
		err = target.requireWholeCluster()
	}
	if err != nil {
		return saved, p.Blame("address", err)
	}
	saved.Addresses, saved.TLS = target.Addresses, p.TLS || target.TLS
	saved.User, saved.ServerName = cmp.Or(p.User, target.User), cmp.Or(p.ServerName, target.serverName)
	if !saved.TLS && hasCertificateSettings(p) {
		return saved, p.Blame("address", errors.New(`the certificate settings need "tls: true", or a rediss:// address`))
	}
	if p.ConnectTimeout != "" {
		if err := usage.Seconds(&saved.timeout).Set(p.ConnectTimeout); err != nil {
			return saved, p.Blame("connect-timeout", err)
		}
	}
	read := func(pairs []profile.Pair, add func(key, value, profile string) error) error {
		return list.Try(pairs, func(pair profile.Pair) error {
			if err := add(pair.Key, pair.Value, p.Name); err != nil {
				return p.BlamePair(pair, err)
			}
			return nil
		})
	}
	addMapping := func(announced, reachable, _ string) error { return saved.addressMap.add(announced + "=" + reachable) }
	if err := cmp.Or(read(p.AddressMap, addMapping), read(p.Zones, saved.Zones.add), read(p.Weights, saved.Weights.add)); err != nil {
		return saved, err
	}
	return saved, saved.Anchor(p.Dir())
}

// CheckRemoval refuses to remove the last member that the profile in use names, since the profile
// would then lead to whichever cluster that server joins next. If the profile names other members
// too, it only warns, since rcm refuses addresses that lead to different clusters.
func (f *Flags) CheckRemoval(s *cluster.Snapshot, node *cluster.Node, review *ops.Review) error {
	saved := f.Login.target.Saved
	var leaves, stays bool
	for _, address := range saved.Addresses {
		found, _ := s.Find(address.String()) // a name that no node announces may be a load balancer's
		leaves, stays = leaves || found != nil && found.ID == node.ID, stays || found != nil && found.ID != node.ID
	}
	switch {
	case leaves && !stays:
		return advice.Errorf("@%s would be left without the address of a member; add one first: %s", saved.Name,
			advice.Command{Name: "profile add", Args: []string{saved.Name, "@" + saved.Name + ",HOST:PORT", "--replace"}})
	case leaves, !stays && len(saved.Addresses) == 1 && s.Entry.ID == node.ID:
		review.Warnings = append(review.Warnings, fmt.Sprintf("@%s has the address of %s; replace it in the file that 'rcm profile list' names", saved.Name, node))
	}
	return nil
}
