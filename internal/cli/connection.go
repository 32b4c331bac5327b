package cli

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// connectionFlags say how to reach the cluster.
type connectionFlags struct {
	login      loginFlags
	timeout    seconds
	addressMap []string
	ipv4, ipv6 bool
}

func (f *connectionFlags) register(flags *pflag.FlagSet) {
	f.login.register(flags, "")
	f.timeout = seconds(cluster.DefaultTimeout)
	flags.VarP(&f.timeout, "connect-timeout", "t", "how long to wait for a node to connect or answer")
	flags.StringSliceVar(&f.addressMap, "address-map", nil, "dial other addresses or hosts; `MAP` is ANNOUNCED=REACHABLE,...")
	flags.BoolVarP(&f.ipv4, "ipv4", "4", false, "prefer IPv4 when a new node's name is resolved")
	flags.BoolVarP(&f.ipv6, "ipv6", "6", false, "prefer IPv6 when a new node's name is resolved")
}

// options reads ADDR arguments together with the flags.
func (f *connectionFlags) options(ctx context.Context, a *app, args ...string) (cluster.Options, []cluster.Address, error) {
	if f.ipv4 && f.ipv6 {
		return cluster.Options{}, nil, usagef("-4 and -6 exclude each other")
	}
	addressMap, err := parseAddressMap(f.addressMap)
	if err != nil {
		return cluster.Options{}, nil, err
	}
	target, err := parseEndpoints(args...)
	if err != nil {
		return cluster.Options{}, nil, err
	}
	options, err := f.login.options(ctx, a, target)
	options.Timeout, options.AddressMap = time.Duration(f.timeout), addressMap
	return options, target.addresses, err
}

func parseAddressMap(entries []string) (map[cluster.Address]cluster.Address, error) {
	addressMap := map[cluster.Address]cluster.Address{}
	for _, entry := range entries {
		announcedText, reachableText, _ := strings.Cut(entry, "=")
		announced, announcedOK := parseAddressOrHost(announcedText)
		reachable, reachableOK := parseAddressOrHost(reachableText)
		if !announcedOK || !reachableOK || (announced.Port == 0) != (reachable.Port == 0) {
			return nil, usagef("--address-map %q: write HOST:PORT=HOST:PORT, or HOST=HOST to keep the ports", entry)
		}
		if earlier, ok := addressMap[announced]; ok && earlier != reachable {
			return nil, usagef("--address-map maps %s twice", announcedText)
		}
		addressMap[announced] = reachable
	}
	return addressMap, nil
}

func parseAddressOrHost(text string) (cluster.Address, bool) {
	text = strings.TrimSpace(text)
	if address, err := cluster.ParseAddress(text); err == nil {
		return address, true
	}
	address, err := cluster.ParseAddress(text + ":1")
	return cluster.Address{Host: address.Host}, err == nil
}
