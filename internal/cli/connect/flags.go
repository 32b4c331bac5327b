// Package connect turns ADDR arguments, connection flags and profiles into the options of a client.
// It also gives them back as flags, for a command that rcm advises, and as a profile to save.
package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Flags say how to reach the cluster.
type Flags struct {
	Login Login
	IPv6  bool
	// ClientName is that of every connection.
	ClientName  string
	RequirePort bool
	// LenientTLS lets certificate flags stand without --tls, and checks only a certificate's chain.
	LenientTLS bool

	Getenv       func(string) string
	ReadPassword func(ctx context.Context, prompt string) (string, error)

	flags      *pflag.FlagSet
	profiles   map[string]Saved // those that this run has read
	timeout    time.Duration
	addressMap []string
	ipv4       bool
	commands   []*passwordSource
}

// Register adds the flags.
func (f *Flags) Register(flags *pflag.FlagSet) {
	f.flags, f.profiles = flags, map[string]Saved{}
	f.Login.Register(flags, "")
	f.timeout = cluster.DefaultTimeout
	flags.VarP(usage.Seconds(&f.timeout), "connect-timeout", "t", "how long to wait for a node to connect or answer")
	flags.StringSliceVar(&f.addressMap, "address-map", nil, "dial other addresses or hosts; `MAP` is ANNOUNCED=REACHABLE,...")
	flags.BoolVarP(&f.ipv4, "ipv4", "4", false, "prefer IPv4 when a new node's name is resolved")
	flags.BoolVarP(&f.IPv6, "ipv6", "6", false, "prefer IPv6 when a new node's name is resolved")
}

// Close stops the password commands that are running.
func (f *Flags) Close() {
	for _, command := range f.commands {
		command.close()
	}
}

// Target reads the cluster's ADDR arguments, and the profile that they may name.
func (f *Flags) Target(args ...string) (target Endpoints, err error) {
	if f.ipv4 && f.IPv6 {
		return target, usage.Errorf("-4 and -6 exclude each other")
	}
	if target, err = ParseEndpoints(args...); err != nil {
		return target, err
	}
	if err := f.expand(&target); err != nil {
		return target, err
	}
	if !f.flags.Changed("ipv4") && !f.flags.Changed("ipv6") {
		f.IPv6 = target.Saved.IPv6
	}
	return target, target.requireWholeCluster()
}

// Anonymous returns the options for servers that rcm has started itself. A password or an address
// map in the environment is meant for another cluster.
func (f *Flags) Anonymous() cluster.Options {
	return cluster.Options{Name: f.ClientName, Timeout: f.timeout}
}

// Options returns the client options for one deployment: the cluster, or the source of an import. The
// timeout and the address map on the command line are for both.
func (f *Flags) Options(ctx context.Context, login *Login, target Endpoints) (options cluster.Options, err error) {
	options = f.Anonymous()
	if target.Saved.timeout != 0 && !f.flags.Changed("connect-timeout") {
		options.Timeout = target.Saved.timeout
	}
	if err := f.combine(login, target); err != nil {
		return options, err
	}
	if options.TLS, err = login.tlsConfig(ctx); err != nil {
		return options, err
	}
	options.User, options.AddressMap = login.User, login.addressMap
	if login.PasswordCommand == "" {
		options.Password, err = f.password(ctx, login)
		return options, err
	}
	command := newPasswordSource(ctx, login.nameOf("password-command"), login.PasswordCommand, login.commandDir)
	f.commands = append(f.commands, command)
	err = command.renew(ctx, time.Now())
	options.Password, options.Renew = command.current(), command.renew
	options.Credentials = func(context.Context) (string, string, error) { return login.User, command.current(), nil }
	return options, err
}

// MayPrompt reports whether connecting could ask the user something, as any password command could.
func (f *Flags) MayPrompt(target Endpoints) bool {
	login := f.Login
	return f.combine(&login, target) != nil || login.AskPassword || login.PasswordCommand != ""
}

// combine completes a login with what the addresses and their profile say. Flags win over URLs, and URLs over the profile.
func (f *Flags) combine(l *Login, target Endpoints) error {
	l.target, l.addressMap = target, addressMap{}
	for i, entry := range f.addressMap {
		if err := l.addressMap.add(entry); err != nil {
			return usage.Errorf("--address-map: entry %d: %w", i+1, err)
		}
	}
	given := maps.Clone(l.addressMap)
	for announced, reachable := range target.Saved.addressMap {
		if given[announced].Host == "" && given[cluster.Address{Host: announced.Host}].Host == "" {
			l.addressMap[announced] = reachable
		}
	}
	l.combinePassword()
	return cmp.Or(l.requireOneSource(), l.combineTLS(f.LenientTLS))
}

func (f *Flags) password(ctx context.Context, l *Login) (string, error) {
	switch {
	case l.AskPassword && l.prefix == "":
		return f.ReadPassword(ctx, "Please input password: ")
	case l.AskPassword:
		return f.ReadPassword(ctx, cmp.Or(l.Prompt, "Please input import source node password: "))
	case l.PasswordFile != "":
		return ReadPasswordFile(ctx, l.nameOf("password-file"), l.PasswordFile)
	case l.prefix != "": // the environment holds the cluster's password, which no other server may get
		return cmp.Or(l.password, l.target.Password), nil
	}
	return cmp.Or(l.password, l.target.Password, f.Getenv("VALKEYCLI_AUTH"), f.Getenv("REDISCLI_AUTH")), nil
}

type addressMap map[cluster.Address]cluster.Address

func (m addressMap) add(entry string) error {
	announcedText, reachableText, _ := strings.Cut(entry, "=")
	announced, announcedOK := parseAddressOrHost(announcedText)
	reachable, reachableOK := parseAddressOrHost(reachableText)
	if !announcedOK || !reachableOK || (announced.Port == 0) != (reachable.Port == 0) {
		return errors.New("write HOST:PORT=HOST:PORT, or HOST=HOST to keep the ports")
	}
	if earlier, ok := m[announced]; ok && earlier != reachable {
		return fmt.Errorf("%s is mapped twice", ops.Place(announced))
	}
	m[announced] = reachable
	return nil
}

func (m addressMap) pairs() []profile.Pair {
	return list.Map(slices.SortedFunc(maps.Keys(m), cluster.Address.Compare), func(announced cluster.Address) profile.Pair {
		return profile.Pair{Key: ops.Place(announced).String(), Value: ops.Place(m[announced]).String()}
	})
}

const sentinelPort = "26379"

// Origin is the value of --from, or a side of a diff.
type Origin struct {
	Endpoints
	Name   string // a path, or else the first address
	File   bool
	Master string // of a Sentinel group
}

var sentinelURL = regexp.MustCompile(`^(?i)((?:redis|valkey)s?)-sentinel://(.*@)?([^@/?#]*)(?:/([^@/?#]*))?([/?#][^@]*)?$`)

// Origin reads a source, such as --from, and the profile that it may name. It returns the database that it or --db names, if any.
func (f *Flags) Origin(name, text string, database *int) (from Origin, _ *int, err error) {
	if from, err = ParseOrigin(text); err == nil && !from.File {
		err = f.expand(&from.Endpoints)
	}
	switch {
	case err != nil:
		return Origin{}, nil, usage.Errorf("%s: %w", name, err)
	case from.hasDatabase && database != nil && *database != from.database:
		return from, nil, usage.Errorf("%s names database %d, and --db names %d; leave one out", name, from.database, *database)
	case from.hasDatabase:
		database = &from.database
	}
	if !from.File {
		from.Name = from.Addresses[0].String()
	}
	return from, database, nil
}

// ParseOrigin reads --from, but not its profile.
func ParseOrigin(text string) (from Origin, err error) {
	if isFile(text) {
		return Origin{Name: text, File: true}, nil
	}
	servers := []string{text}
	if parts := sentinelURL.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		scheme, credentials, hosts, database := parts[1], parts[2], parts[3], parts[5]
		if from.Master, servers = parts[4], nil; from.Master == "" {
			return from, usage.Errorf("the master's name is missing; write redis-sentinel://host:port[,host:port]/NAME")
		}
		if mayHoldSecret(from.Master) || strings.Contains(from.Master, ",") {
			return from, usage.Wrap(errMalformedAddress)
		}
		for host := range strings.SplitSeq(hosts, ",") {
			if host = strings.TrimSpace(host); host != "" && strings.LastIndexByte(host, ':') <= strings.LastIndexByte(host, ']') {
				host += ":" + sentinelPort
			}
			servers = append(servers, scheme+"://"+credentials+host+database)
		}
	}
	// Here a name without a port is as likely a mistyped file.
	if host, ok := parseAddressOrHost(text); ok && host.Port == 0 && !strings.EqualFold(host.Host, "localhost") {
		if _, notIP := netip.ParseAddr(host.Host); notIP != nil {
			return from, usage.Errorf("there is no file %.80q; for a server write host:port, and for a profile @NAME", text)
		}
	}
	from.Endpoints, err = ParseEndpoints(servers...)
	return from, err
}

// isFile reports whether --from is a path and not an address, even if nothing is at that path.
func isFile(from string) bool {
	if strings.Contains(from, "://") {
		return false
	}
	server, notAddress := ParseEndpoints(from)
	if _, missing := os.Stat(from); missing == nil {
		return notAddress != nil || server.lacksPort || strings.Contains(from, "/")
	}
	// The error about a missing file quotes its name, so a login must never pass for one.
	if notAddress == nil || usage.HoldsLogin(from) {
		return false
	}
	first, _, _ := strings.Cut(from, "/")
	_, noAddressFirst := ParseEndpoints(first)
	return hasDataFileSuffix(from) || strings.ContainsAny(from, `/\`) && (noAddressFirst != nil || !strings.Contains(first, ":"))
}

func hasDataFileSuffix(name string) bool {
	return slices.Contains([]string{".rdb", ".aof", ".manifest", ".gz", ".bz2"}, filepath.Ext(name))
}
