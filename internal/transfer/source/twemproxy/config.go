// Package twemproxy reads a twemproxy (nutcracker) configuration and works out
// which server of a pool the proxy would ask for a key. It does no I/O.
package twemproxy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MaxFileSize is the most bytes that a configuration may have.
const MaxFileSize = 1 << 20

// These bound the work of building a ring, which hashes 40 names for each server.
const (
	maxServers = 4096
	maxName    = 260 // the longest host name, with its port
)

// The ways in which a pool can spread hashes over its servers.
const ketama, modula, random = "ketama", "modula", "random"

// Pool is the part of a pool's configuration that decides where keys live.
type Pool struct {
	Name         string
	Hash         string
	HashTag      string // two bytes, or empty
	Distribution string
	Redis        bool // and not memcached
	AutoEject    bool
	Password     string
	DB           int
	Servers      []Server
}

// Server is one backend of a pool.
type Server struct {
	Address cluster.Address // or the path of a socket, with no port
	Weight  int
	Name    string // what the ring is built from
}

// ParsePool reads a pool from a configuration file. A file's only Redis pool needs no name.
func ParsePool(file []byte, name string) (Pool, error) {
	root, err := textfile.ParseYAML(file)
	if err != nil {
		return Pool{}, err
	}
	entries, err := mapping(root, "pool names, each with its settings")
	if err != nil {
		return Pool{}, err
	}
	var pools []Pool
	var names []string
	for _, e := range entries {
		pool, err := parsePool(e)
		switch {
		case err != nil:
			return Pool{}, err
		case pool.Redis:
			pools, names = append(pools, pool), append(names, pool.Name)
		case pool.Name == name:
			return Pool{}, errorAt(e.key, "pool %q is a memcached pool: it lacks \"redis: true\"", name)
		}
	}
	switch i := slices.Index(names, name); {
	case i >= 0:
		return pools[i], nil
	case len(pools) == 0:
		return Pool{}, errors.New(`no pool has "redis: true"`)
	case name != "":
		return Pool{}, fmt.Errorf("no pool is named %q; the Redis pools are %s", name, strings.Join(names, ", "))
	case len(pools) > 1:
		return Pool{}, fmt.Errorf("there are several Redis pools (%s); choose one with --pool", strings.Join(names, ", "))
	}
	return pools[0], nil
}

type entry struct{ key, value *yaml.Node }

func mapping(n *yaml.Node, expected string) ([]entry, error) {
	if n.Kind != yaml.MappingNode {
		return nil, errorAt(n, "expected %s", expected)
	}
	var entries []entry
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key := pair[0]
		if line, ok := lines[key.Value]; ok {
			return nil, errorAt(key, "%q is already set on line %d", key.Value, line)
		}
		lines[key.Value] = key.Line
		entries = append(entries, entry{key, pair[1]})
	}
	return entries, nil
}

func parsePool(e entry) (pool Pool, err error) {
	pool = Pool{Name: e.key.Value, Hash: "fnv1a_64", Distribution: ketama}
	settings, err := mapping(e.value, fmt.Sprintf("the indented settings of pool %q", pool.Name))
	if err == nil {
		err = list.Try(settings, pool.set)
	}
	if err == nil && len(pool.Servers) == 0 {
		err = errorAt(e.key, "pool %q has no servers", pool.Name)
	}
	return pool, err
}

func (p *Pool) set(s entry) (err error) {
	name, value := s.key.Value, s.value.Value
	if name != "servers" && name != "redis" && s.value.Kind != yaml.ScalarNode {
		return errorAt(s.key, "%s takes a single value; put it in quotes", name)
	}
	switch name {
	case "servers":
		p.Servers, err = parseServers(s)
	case "hash":
		if p.Hash = value; hashes()[value] == nil {
			return errorAt(s.key, "unknown hash %q; twemproxy has %s", value, strings.Join(Hashes(), ", "))
		}
	case "hash_tag":
		if p.HashTag = value; len(value) != 2 {
			return errorAt(s.key, "hash_tag must be two characters, such as \"{}\"")
		}
	case "distribution":
		if p.Distribution = value; value != ketama && value != modula && value != random {
			return errorAt(s.key, "unknown distribution %q; twemproxy has ketama, modula, random", value)
		}
	case "redis":
		p.Redis, err = parseBool(s)
	case "auto_eject_hosts":
		p.AutoEject, err = parseBool(s)
	case "redis_auth":
		p.Password = value
	case "redis_db":
		if p.DB, err = strconv.Atoi(value); err != nil || p.DB < 0 {
			return errorAt(s.key, "redis_db must be a database number, not %q", value)
		}
	case "listen", "timeout", "backlog", "client_connections", "tcpkeepalive", "reuseport", "preconnect",
		"server_connections", "server_retry_timeout", "server_failure_limit":
	default:
		// Ignoring a misspelt "hash" would put every key on the wrong server.
		return errorAt(s.key, "unknown setting %.300q", name)
	}
	return err
}

// Hashes returns the names of twemproxy's hash functions.
func Hashes() []string { return slices.Sorted(maps.Keys(hashes())) }

func parseBool(s entry) (bool, error) {
	if v := s.value.Value; v != "true" && v != "false" {
		return false, errorAt(s.key, "%s must be true or false, not %q", s.key.Value, v)
	}
	return s.value.Value == "true", nil
}

func parseServers(s entry) ([]Server, error) {
	if s.value.Kind != yaml.SequenceNode {
		return nil, errorAt(s.key, "servers must be a list of \"- host:port:weight [name]\" lines")
	}
	if len(s.value.Content) > maxServers {
		return nil, errorAt(s.key, "the pool has more than %d servers, which is the limit", maxServers)
	}
	var servers []Server
	var weight int64
	lines := map[string]int{}
	for _, n := range s.value.Content {
		server, ok := parseServer(n.Value)
		weight += int64(server.Weight)
		switch line, listed := lines[server.Name]; {
		case !ok:
			return nil, errorAt(n, "server %.300q is not \"host:port:weight [name]\" with a weight above 0", n.Value)
		case len(server.Name) > maxName:
			return nil, errorAt(n, "the server's name is longer than %d bytes, which is the limit", maxName)
		case weight > math.MaxUint32:
			return nil, errorAt(n, "the weights add up to more than twemproxy's 32 bits can hold")
		case listed:
			return nil, errorAt(n, "server %q is already listed on line %d", server.Name, line)
		}
		lines[server.Name] = n.Line
		servers = append(servers, server)
	}
	return servers, nil
}

// parseServer reads "host:port:weight [name]" or "/socket:weight [name]".
func parseServer(text string) (Server, bool) {
	text, name := cutLast(text, " ")
	addr, weightText := cutLast(text, ":")
	weight, err := strconv.ParseUint(weightText, 10, 31)
	if err != nil || weight == 0 {
		return Server{}, false
	}
	server := Server{Address: cluster.Address{Host: addr}, Weight: int(weight), Name: addr + ":"}
	if !strings.HasPrefix(addr, "/") {
		host, portText := cutLast(addr, ":")
		port, err := strconv.ParseUint(portText, 10, 16)
		if err != nil || port == 0 || host == "" {
			return Server{}, false
		}
		server.Address, server.Name = cluster.Address{Host: host, Port: int(port)}, addr
		if port == 11211 { // left out of the name, as libmemcached does
			server.Name = host
		}
	}
	server.Name = cmp.Or(name, server.Name)
	return server, true
}

func cutLast(s, sep string) (before, after string) {
	if i := strings.LastIndex(s, sep); i >= 0 {
		return s[:i], s[i+len(sep):]
	}
	return s, ""
}

func errorAt(at *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", at.Line, fmt.Sprintf(format, args...))
}
