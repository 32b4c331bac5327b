package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Saved is a profile whose values have been read as the flags read them. The zero value is none.
type Saved struct {
	profile.Profile
	Addresses  []cluster.Address
	timeout    time.Duration
	addressMap addressMap
	Zones      zones
	Weights    weights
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
func (f *Flags) CheckRemoval(ctx context.Context, s *cluster.Snapshot, review *ops.Review, leaving ...*cluster.Node) error {
	saved := f.Login.target.Saved
	isLeaving := func(id cluster.NodeID) bool {
		return slices.ContainsFunc(leaving, func(n *cluster.Node) bool { return n.ID == id })
	}
	// An address at which no node is may be a load balancer's.
	named := slices.Concat(cluster.AskAll(saved.Addresses, func(address cluster.Address) []cluster.NodeID {
		return ops.Place(address).Nodes(ctx, s.Nodes)
	})...)
	switch gone, staying := list.Split(named, isLeaving); {
	case gone != nil && staying == nil:
		return advice.Errorf("@%s would be left without the address of a member; add one first: %s", saved.Name,
			advice.Command{Name: "profile add", Args: []string{saved.Name, "@" + saved.Name + ",HOST:PORT", "--replace"}})
	case gone == nil && staying == nil && len(saved.Addresses) == 1 && isLeaving(s.Entry.ID):
		gone = append(gone, s.Entry.ID)
		fallthrough
	case gone != nil:
		review.Warnings = append(review.Warnings, fmt.Sprintf("@%s has the address of %s; replace it in the file that 'rcm profile list' names", saved.Name, phrase.List(list.Map(gone, s.Node))))
	}
	return nil
}

// zones is the flag --zone. It is checked as it is parsed, and matched to nodes later.
type zones []ops.Zone

// RegisterZones adds --zone.
func RegisterZones(flags *pflag.FlagSet, given *[]ops.Zone) {
	flags.Var((*zones)(given), "zone", "put a host or node in a zone: `HOST_OR_ADDR=ZONE`")
}

// String leaves out the entries from a profile.
func (z *zones) String() string {
	given := zones(list.Filter(*z, func(zone ops.Zone) bool { return zone.Profile == "" }))
	return joinPairs(given.pairs())
}

func (z *zones) Type() string { return "zone" }

func (z *zones) Set(text string) error {
	return list.Try(strings.Split(text, ","), func(item string) error {
		place, name, _ := strings.Cut(item, "=")
		return z.add(place, name, "")
	})
}

func (z *zones) add(placeText, name, profile string) error {
	place := ParsePlace(placeText)
	if name = strings.TrimSpace(name); place.Host == "" || name == "" || strings.Contains(name, "=") {
		return usage.Errorf("write HOST=ZONE or HOST:PORT=ZONE, with commas between entries")
	}
	if slices.ContainsFunc(*z, func(zone ops.Zone) bool { return zone.Place == place && zone.Name != name }) {
		return usage.Errorf("%s is put in two zones", place)
	}
	*z = append(*z, ops.Zone{Place: place, Name: name, Profile: profile})
	return nil
}

// ParsePlace reads a host or an address. It returns the zero value for anything else.
func ParsePlace(text string) ops.Place {
	if address, ok := parseAddressOrHost(text); ok {
		return ops.Place(address)
	}
	return ops.Place{}
}

// pairs leaves out the entries from a profile that a flag overrides.
func (z *zones) pairs() (pairs []profile.Pair) {
	for _, zone := range *z {
		overrides := func(flag ops.Zone) bool { return flag.Profile == "" && flag.Place == ops.Place{Host: zone.Place.Host} }
		if zone.Profile == "" || !slices.ContainsFunc(*z, overrides) {
			pairs = addPair(pairs, zone.Place.String(), zone.Name)
		}
	}
	return pairs
}

// weights is the flag --weight. It is checked as it is parsed, and matched to nodes later.
type weights []ops.Weight

// RegisterWeights adds --weight.
func RegisterWeights(flags *pflag.FlagSet, given *[]ops.Weight) {
	flags.Var((*weights)(given), "weight", "give a shard a weight other than 1, as `NODE=W`")
}

func (w *weights) String() string { return "" }
func (w *weights) Type() string   { return "stringSlice" }

func (w *weights) Set(text string) error {
	if text == "" { // as from an empty shell variable
		return nil
	}
	return list.Try(strings.Split(text, ","), func(item string) error {
		node, number, paired := strings.Cut(item, "=")
		if strings.TrimSpace(node) == "" || !paired {
			return usage.Errorf("write NODE=W, with commas between several and a point in a fraction")
		}
		return w.add(node, number, "")
	})
}

func (w *weights) add(node, number, profile string) error {
	amount, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if node = strings.TrimSpace(node); err != nil || !usage.IsAmount(amount) {
		return usage.Errorf("a weight is a number from 0 up, such as 2 or 0.5")
	}
	if usage.HoldsLogin(node) {
		return usage.Errorf("a weight's NODE is an ID or host:port, without a login")
	}
	if i := slices.IndexFunc(*w, func(other ops.Weight) bool { return other.Node == node && other.Amount != amount }); i >= 0 {
		return usage.Errorf("it gives %s both %v and %v", node, (*w)[i].Amount, amount)
	}
	*w = append(*w, ops.Weight{Node: node, Amount: amount, Profile: profile})
	return nil
}

func (w *weights) pairs() (pairs []profile.Pair) {
	for _, weight := range *w {
		pairs = addPair(pairs, weight.Node, strconv.FormatFloat(weight.Amount, 'g', -1, 64))
	}
	return pairs
}

// addPair keeps the first value of a key, which is the flag's.
func addPair(pairs []profile.Pair, key, value string) []profile.Pair {
	if slices.ContainsFunc(pairs, func(pair profile.Pair) bool { return pair.Key == key }) {
		return pairs
	}
	return append(pairs, profile.Pair{Key: key, Value: value})
}

// Inherit adds the zones and weights of a profile to those of a command's flags.
func (s Saved) Inherit(flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		switch value := flag.Value.(type) {
		case *zones:
			*value = append(*value, s.Zones...)
		case *weights:
			*value = append(*value, s.Weights...)
		}
	})
}
