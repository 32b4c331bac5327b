package connect

import (
	"errors"
	"regexp"
	"strings"
)

// StackExchange.Redis assumes this port under TLS.
const defaultTLSPort = 6380

var connectionString = regexp.MustCompile(`^[^=?]*,\s*[A-Za-z]+\s*=`)

// isConnectionString recognises the form of StackExchange.Redis, which Azure shows:
// "host:port,password=X,ssl=True".
func isConnectionString(arg string) bool {
	start := connectionString.FindString(arg)
	return start != "" && !strings.Contains(start, "://")
}

// addConnectionString quotes nothing in an error: a comma in a password makes the rest of it look like a setting.
func (e *Endpoints) addConnectionString(arg string) error {
	start := connectionString.FindString(arg)
	end := strings.LastIndexByte(start, ',')
	var given access
	seen := map[string]bool{}
	for setting := range strings.SplitSeq(strings.TrimRight(arg[end+1:], ", \t\r\n"), ",") {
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
	for host := range strings.SplitSeq(arg[:end], ",") {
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
