package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// connectionFlags say how to reach the cluster.
type connectionFlags struct {
	flags      *pflag.FlagSet
	profiles   map[string]savedProfile // those that this run has read
	login      loginFlags
	timeout    seconds
	addressMap []string
	ipv4, ipv6 bool
}

func (f *connectionFlags) register(flags *pflag.FlagSet) {
	f.flags, f.profiles = flags, map[string]savedProfile{}
	f.login.register(flags, "")
	f.timeout = seconds(cluster.DefaultTimeout)
	flags.VarP(&f.timeout, "connect-timeout", "t", "how long to wait for a node to connect or answer")
	flags.StringSliceVar(&f.addressMap, "address-map", nil, "dial other addresses or hosts; `MAP` is ANNOUNCED=REACHABLE,...")
	flags.BoolVarP(&f.ipv4, "ipv4", "4", false, "prefer IPv4 when a new node's name is resolved")
	flags.BoolVarP(&f.ipv6, "ipv6", "6", false, "prefer IPv6 when a new node's name is resolved")
}

// options reads ADDR arguments together with the flags.
func (f *connectionFlags) options(ctx context.Context, a *app, args ...string) (cluster.Options, []cluster.Address, error) {
	target, saved, err := f.target(a, args...)
	if err != nil {
		return cluster.Options{}, nil, err
	}
	options, err := f.reach(ctx, a, &f.login, target, saved)
	return options, target.addresses, err
}

// target reads ADDR arguments, and the profile that they may name.
func (f *connectionFlags) target(a *app, args ...string) (target endpoints, saved savedProfile, err error) {
	if f.ipv4 && f.ipv6 {
		return target, saved, usagef("-4 and -6 exclude each other")
	}
	if target, err = parseEndpoints(args...); err != nil {
		return target, saved, err
	}
	if saved, err = a.expand(&target); err != nil {
		return target, saved, err
	}
	if !f.flags.Changed("ipv4") && !f.flags.Changed("ipv6") {
		f.ipv6 = saved.IPv6
	}
	return target, saved, target.requireWholeCluster()
}

// reach returns the options for one deployment: the cluster, or the source of an import.
// The timeout and the address map on the command line are for both.
func (f *connectionFlags) reach(ctx context.Context, a *app, login *loginFlags, target endpoints, saved savedProfile) (cluster.Options, error) {
	addressMap, err := f.addressMapWith(saved)
	if err != nil {
		return cluster.Options{}, err
	}
	login.inherit(saved, target)
	options, err := login.options(ctx, a, target)
	options.Name, options.Timeout, options.AddressMap = a.clientName, time.Duration(f.timeout), addressMap
	if saved.timeout != 0 && !f.flags.Changed("connect-timeout") {
		options.Timeout = saved.timeout
	}
	return options, err
}

type addressMap map[cluster.Address]cluster.Address

func (f *connectionFlags) addressMapWith(saved savedProfile) (addressMap, error) {
	given := addressMap{}
	for i, entry := range f.addressMap {
		if err := given.add(entry); err != nil {
			return nil, usagef("--address-map: entry %d: %w", i+1, err)
		}
	}
	all := maps.Clone(given)
	for announced, reachable := range saved.addressMap {
		if given[announced].Host == "" && given[cluster.Address{Host: announced.Host}].Host == "" {
			all[announced] = reachable
		}
	}
	return all, nil
}

func (m addressMap) add(entry string) error {
	announcedText, reachableText, _ := strings.Cut(entry, "=")
	announced, announcedOK := parseAddressOrHost(announcedText)
	reachable, reachableOK := parseAddressOrHost(reachableText)
	if !announcedOK || !reachableOK || (announced.Port == 0) != (reachable.Port == 0) {
		return errors.New("write HOST:PORT=HOST:PORT, or HOST=HOST to keep the ports")
	}
	if earlier, ok := m[announced]; ok && earlier != reachable {
		return fmt.Errorf("%s is mapped twice", addressOrHost(announced))
	}
	m[announced] = reachable
	return nil
}

// addressOrHost is the reverse of [parseAddressOrHost].
func addressOrHost(where cluster.Address) string { return strings.TrimSuffix(where.String(), ":0") }
