package connect

import (
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/usage"
)

const sentinelPort = "26379"

// Origin is the value of --from.
type Origin struct {
	Endpoints
	Name   string // a path, or else the first address
	File   bool
	Master string // of a Sentinel group
}

var sentinelURL = regexp.MustCompile(`^(?i)((?:redis|valkey)s?)-sentinel://(.*@)?([^@/?#]*)(?:/([^@/?#]*))?([/?#][^@]*)?$`)

// Origin reads --from, and the profile that it may name. It returns the database that it or --db names, if any.
func (f *Flags) Origin(text string, database *int) (from Origin, _ *int, err error) {
	if from, err = ParseOrigin(text); err == nil && !from.File {
		err = f.expand(&from.Endpoints)
	}
	switch {
	case err != nil:
		return Origin{}, nil, usage.Errorf("--from: %w", err)
	case from.hasDatabase && database != nil && *database != from.database:
		return from, nil, usage.Errorf("--from names database %d, and --db names %d; leave one out", from.database, *database)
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
