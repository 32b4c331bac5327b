package connect

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/profile"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	defaultPort    = 6379
	defaultTLSPort = 6380 // as StackExchange.Redis assumes
	loopback       = "127.0.0.1"
)

// These quote nothing, since any part of the input may be a password.
var (
	errMalformedAddress = errors.New("an address is malformed; write host:port or redis://[user:password@]host:port, with special characters percent-encoded")
	errMixedLogins      = errors.New("the addresses differ in their login, TLS or database, and rcm uses the same for all; make them alike, or write all but one as host:port")
)

// Endpoints are the addresses in ADDR arguments, and what their URLs add.
type Endpoints struct {
	Addresses []cluster.Address
	// Saved is the profile among them, once it has been read.
	Saved Saved
	access
	profile   string // the NAME of an @NAME among them
	profileAt int    // how many addresses come before it
	lacksPort bool   // one of them got the default port, and is no URL
	hasAccess bool   // one of them is a URL or a connection string
}

// access is what a URL or a connection string says besides the address.
type access struct {
	User, Password string
	TLS            bool
	serverName     string
	database       int
	hasDatabase    bool
}

// ParseEndpoints reads arguments that are addresses, URLs, connection strings, @NAME, or lists of them.
func ParseEndpoints(args ...string) (Endpoints, error) {
	var e Endpoints
	if err := list.Try(args, e.addList); err != nil {
		return Endpoints{}, usage.Wrap(err)
	}
	return e, nil
}

func (e *Endpoints) addList(arg string) error {
	if start := connectionString.FindString(arg); start != "" && !strings.Contains(start, "://") {
		end := strings.LastIndexByte(start, ',')
		return e.addConnectionString(arg[:end], arg[end+1:])
	}
	known, bare := len(e.Addresses), 0
	for _, item := range splitEndpoints(arg) {
		item = strings.TrimSpace(item)
		name, marked := strings.CutPrefix(item, "@")
		var err error
		switch isProfile := marked && profile.ValidName(name); {
		case isProfile && e.profile != "" && e.profile != name:
			err = errors.New("the addresses name two profiles; name one")
		case isProfile:
			e.profile, e.profileAt = name, len(e.Addresses)
		case strings.Contains(item, "://"):
			err = e.addURL(item)
		default:
			if err = e.addAddress(item, defaultPort); err != nil && mayHoldSecret(arg) {
				err = errMalformedAddress
			}
			if host, _ := parseAddressOrHost(item); host.Port == 0 {
				bare++
			}
		}
		if err != nil {
			return err
		}
	}
	// "a,b:7000" may mean one port for both, and CLUSTER NODES prints a host name after a comma.
	if bare > 0 && bare < len(e.Addresses)-known {
		return errors.New("some addresses of a list have a port and some have none; write each as host:port")
	}
	return nil
}

// mayHoldSecret reports whether text must not be quoted, in whole or in part.
func mayHoldSecret(text string) bool {
	return strings.ContainsAny(text, "@=") || strings.Contains(text, "://")
}

// laterAt matches addresses, profiles and bus ports at the end of a list. An "@" among them does not end a password.
var laterAt = regexp.MustCompile(`(,\s*(@[\w.-]+|[\w.:\[\]%-]+:\d+(@\d+)?|rediss?|valkeys?))+$`)

// splitEndpoints splits at commas, except for those in a URL's password.
func splitEndpoints(arg string) []string {
	var items []string
	for rest, more := arg, true; more; {
		credentials := 0
		if scheme := strings.Index(rest, "://"); scheme >= 0 && !strings.Contains(rest[:scheme], ",") {
			own, _, _ := strings.Cut(rest[scheme+3:], "://")
			own = laterAt.ReplaceAllStringFunc(own, func(item string) string { return strings.ReplaceAll(item, "@", " ") })
			credentials = scheme + 3 + strings.LastIndexByte(own, '@') + 1
		}
		var item string
		start := rest[:credentials]
		item, rest, more = strings.Cut(rest[credentials:], ",")
		items = append(items, start+item)
	}
	return items
}

var (
	allDigits  = regexp.MustCompile(`^\d+$`)
	domainName = regexp.MustCompile(`\.\pL[\pL\d-]*\.?$`)
)

// addAddress gives the default port to a word that can only be a host. A word without a
// dot could just as well be a node's ID, a profile's name or a misplaced argument.
func (e *Endpoints) addAddress(text string, port int) error {
	address, ok := parseAddressOrHost(text)
	_, notIP := netip.ParseAddr(address.Host)
	switch {
	case allDigits.MatchString(text):
		return fmt.Errorf("%.80q is not an address; for that port on this machine, write :%[1]s", text)
	case strings.ContainsAny(text, " \t\r\n"): // it may go on with "-a PASSWORD"
		return errors.New("an address has a space in it; write host:port, with commas between several")
	case !ok:
		return fmt.Errorf("%.80q is not an address; write host:port, with a port from 1 to 65535", text)
	case address.Port != 0:
	case notIP == nil || strings.EqualFold(address.Host, "localhost"), domainName.MatchString(address.Host) && !looksLikeFile(text):
		address.Port, e.lacksPort = port, true
	default:
		return fmt.Errorf("%.80q is not an address; write host:port, or @NAME for a profile", text)
	}
	e.Addresses = append(e.Addresses, address)
	return nil
}

func looksLikeFile(text string) bool {
	_, missing := os.Stat(text)
	return missing == nil || hasDataFileSuffix(text)
}

// parseAddressOrHost gives a host alone the port 0. A port alone is on this machine.
func parseAddressOrHost(text string) (cluster.Address, bool) {
	text = strings.TrimSpace(text)
	if port, ok := strings.CutPrefix(text, ":"); ok && !strings.Contains(port, ":") {
		text = loopback + text
	}
	if address, err := cluster.ParseAddress(strings.TrimSuffix(text, "/")); err == nil {
		return address, true
	}
	address, err := cluster.ParseAddress(text + ":1")
	return cluster.Address{Host: address.Host}, err == nil && !allDigits.MatchString(text)
}

// clientSetting matches the parameters that only tune a client library, and so mean nothing to rcm.
var clientSetting = regexp.MustCompile(`^(\w*timeout|protocol|client_name|pool_size|max_connections|max_retries|decode_responses|health_check_interval|socket_keepalive)$`)

func (e *Endpoints) addURL(text string) error {
	// The errors of net/url quote the URL, password and all.
	link, err := url.Parse(text)
	if err != nil || link.Host == "" || strings.Contains(text, "#") || strings.Contains(link.Path+link.RawQuery, "@") {
		return errMalformedAddress
	}
	if strings.Contains(strings.ToLower(text), ",password=") { // an "@" after it makes a valid URL of another meaning
		return errors.New("a connection string starts with host:port, and has no redis://")
	}
	var given access
	switch link.Scheme {
	case "redis", "valkey":
	case "rediss", "valkeys":
		given.TLS = true
	default:
		return errors.New("a URL has an unknown scheme; write redis:// or rediss://")
	}
	if password, hasUser := link.User.Password(); hasUser {
		given.User, given.Password = link.User.Username(), password
	} else if link.User != nil { // as in redis-cli, a lone word is the password
		given.Password = link.User.Username()
	}
	if path := strings.Trim(link.Path, "/"); path != "" && !given.setDatabase(path) {
		return errors.New("a URL's path may only be a database's number")
	}
	for parameter := range strings.FieldsFuncSeq(link.RawQuery, func(r rune) bool { return r == '&' }) {
		switch name, value, _ := strings.Cut(parameter, "="); {
		case name == "db" && given.setDatabase(value), clientSetting.MatchString(name):
		default:
			return errors.New("a URL's query may only have ?db=N, for one database, and a client's timeouts and the like; give the login before the host, and other settings as flags")
		}
	}
	address, err := cluster.ParseAddress(cmp.Or(link.Hostname(), loopback) + ":" + cmp.Or(link.Port(), strconv.Itoa(defaultPort)))
	if err != nil {
		return errMalformedAddress
	}
	e.Addresses = append(e.Addresses, address)
	return e.setAccess(given)
}

func (a *access) setDatabase(text string) bool {
	number, err := strconv.ParseUint(text, 10, 31)
	if err != nil || a.hasDatabase && a.database != int(number) {
		return false
	}
	a.database, a.hasDatabase = int(number), true
	return true
}

// setAccess lets a URL leave out the login or the database that another one has.
func (e *Endpoints) setAccess(given access) error {
	if !e.hasDatabase {
		e.database, e.hasDatabase = given.database, given.hasDatabase
	} else if !given.hasDatabase {
		given.database, given.hasDatabase = e.database, true
	}
	if e.User+e.Password == "" {
		e.User, e.Password = given.User, given.Password
	} else if given.User+given.Password == "" {
		given.User, given.Password = e.User, e.Password
	}
	if e.hasAccess && e.access != given {
		return errMixedLogins
	}
	e.access, e.hasAccess = given, true
	return nil
}

// requireWholeCluster refuses a database in an address of the cluster, where it would be ignored.
func (e Endpoints) requireWholeCluster() error {
	if e.database != 0 {
		return usage.Errorf("an address of the cluster names database %d, but rcm works on all of its databases; leave that out", e.database)
	}
	return nil
}

// ParseNewcomer reads NEW, the address of a server that is to join a cluster.
func ParseNewcomer(arg string) (Endpoints, error) {
	newcomer, err := ParseEndpoints(arg)
	switch {
	case err != nil:
		return newcomer, err
	case newcomer.profile != "":
		return newcomer, usage.Errorf("NEW is the address of an empty server, and @%s is a cluster; check the order of the arguments", newcomer.profile)
	case len(newcomer.Addresses) != 1:
		return newcomer, usage.Errorf("NEW is one address; add nodes one at a time")
	}
	return newcomer, newcomer.requireWholeCluster()
}

// RequireLogin refuses a URL for NEW whose login or TLS would be ignored.
func (e Endpoints) RequireLogin(options cluster.Options) error {
	if e.TLS && options.TLS == nil || e.Password != "" && e.Password != options.Password ||
		e.User != "" && e.User != cmp.Or(options.User, "default") {
		return usage.Errorf("NEW has another login or TLS setting than ADDR, and rcm uses the same for every node; make the server's like the cluster's, and write NEW as host:port")
	}
	return nil
}

// connectionString matches the start of StackExchange.Redis's form, which Azure shows: "host:port,password=X,ssl=True".
var connectionString = regexp.MustCompile(`^[^=?]*,\s*[A-Za-z]+\s*=`)

// addConnectionString quotes nothing in an error: a comma in a password makes the rest of it look like a setting.
func (e *Endpoints) addConnectionString(hosts, settings string) error {
	var given access
	seen := map[string]bool{}
	for setting := range strings.SplitSeq(strings.TrimRight(settings, ", \t\r\n"), ",") {
		name, value, hasValue := strings.Cut(setting, "=")
		name, value = strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(value)
		if !hasValue || seen[name] || !given.set(name, value) {
			return errors.New("a connection string has a setting that is unknown, repeated or malformed; " +
				"rcm reads password, user, ssl=True|False, sslHost and defaultDatabase, and a password with a comma needs --password-file")
		}
		seen[name] = true
	}
	port := defaultPort
	if given.TLS {
		port = defaultTLSPort
	}
	for host := range strings.SplitSeq(hosts, ",") {
		if e.addAddress(strings.TrimSpace(host), port) != nil {
			return errors.New("a connection string must start with host:port")
		}
	}
	return e.setAccess(given)
}

func (a *access) set(name, value string) (ok bool) {
	switch name {
	case "password":
		a.Password = value
	case "user":
		a.User = value
	case "ssl":
		a.TLS = strings.EqualFold(value, "true")
		return a.TLS || strings.EqualFold(value, "false")
	case "sslhost":
		a.serverName = value
	case "defaultdatabase":
		return a.setDatabase(value)
	case "abortconnect", "allowadmin", "connectretry", "connecttimeout", "synctimeout", "asynctimeout", "keepalive", "name":
		// These tune the .NET client, and say nothing about the server.
	default:
		return false
	}
	return true
}
