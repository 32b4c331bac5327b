package cli

import (
	"net/netip"
	"regexp"
	"strings"

	"github.com/rcm-cli/rcm/internal/transfer"
)

const sentinelPort = "26379"

// origin is the value of --from.
type origin struct {
	endpoints
	saved  savedProfile
	name   string // without credentials
	file   bool
	master string // of a Sentinel group
}

var sentinelURL = regexp.MustCompile(`^(?i)((?:redis|valkey)s?)-sentinel://(.*@)?([^@/?#]*)(?:/([^@/?#]*))?([/?#][^@]*)?$`)

// parseSource also sets the database that the source's address names.
func (f *importFlags) parseSource(a *app, options *transfer.Options) (from origin, err error) {
	if f.twemproxy != "" || isFile(f.from) {
		return origin{name: f.from + f.twemproxy, file: f.twemproxy == ""}, nil
	}
	if from, err = parseOrigin(f.from); err == nil {
		from.saved, err = a.expand(&from.endpoints)
	}
	switch {
	case err != nil:
		return origin{}, usagef("--from: %w", err)
	case from.hasDatabase && options.Database != nil && *options.Database != from.database:
		return from, usagef("--from names database %d, and --db names %d; leave one out", from.database, *options.Database)
	case from.hasDatabase:
		options.Database = &from.database
	}
	from.name = from.addresses[0].String()
	return from, nil
}

func parseOrigin(text string) (from origin, err error) {
	servers := []string{text}
	if parts := sentinelURL.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		scheme, credentials, hosts, database := parts[1], parts[2], parts[3], parts[5]
		if from.master, servers = parts[4], nil; from.master == "" {
			return from, usagef("the master's name is missing; write redis-sentinel://host:port[,host:port]/NAME")
		}
		if mayHoldSecret(from.master) || strings.Contains(from.master, ",") {
			return from, usageError{errMalformedAddress}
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
			return from, usagef("there is no file %.80q; for a server write host:port, and for a profile @NAME", text)
		}
	}
	from.endpoints, err = parseEndpoints(servers...)
	return from, err
}
