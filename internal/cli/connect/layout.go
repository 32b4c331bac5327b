package connect

import (
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
)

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
