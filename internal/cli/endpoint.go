package cli

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errMalformedURL = usagef("an address is malformed; write host:port or redis://[user:password@]host:port, with special characters percent-encoded")

// endpoints are the addresses in ADDR arguments, and what their URLs add.
type endpoints struct {
	addresses      []cluster.Address
	user, password string
	tls            bool
	path           string // of a URL, without the slash: a database's number
}

// parseEndpoints reads arguments that are host:port, URLs, or lists of them.
func parseEndpoints(args ...string) (endpoints, error) {
	var e endpoints
	for _, arg := range args {
		for _, item := range splitEndpoints(arg) {
			switch err := e.add(strings.TrimSpace(item)); {
			case err != nil && strings.Contains(arg, "@"): // any part of it may be a password
				return endpoints{}, errMalformedURL
			case err != nil:
				return endpoints{}, usageError{err}
			}
		}
	}
	return e, nil
}

// splitEndpoints splits at commas, except for those in a URL's password.
func splitEndpoints(arg string) []string {
	var items []string
	for rest, more := arg, true; more; {
		credentials := 0
		if scheme := strings.Index(rest, "://"); scheme >= 0 && !strings.Contains(rest[:scheme], ",") {
			own, _, _ := strings.Cut(rest[scheme+3:], "://")
			credentials = scheme + 3 + strings.LastIndexByte(own, '@') + 1
		}
		var item string
		start := rest[:credentials]
		item, rest, more = strings.Cut(rest[credentials:], ",")
		items = append(items, start+item)
	}
	return items
}

func (e *endpoints) add(text string) error {
	if strings.Contains(text, "://") {
		// The errors of net/url quote the URL, password and all.
		link, err := url.Parse(text)
		if err != nil || link.Hostname() == "" || link.Fragment != "" || strings.Contains(link.Path+link.RawQuery, "@") {
			return errMalformedURL
		}
		switch link.Scheme {
		case "redis", "valkey":
		case "rediss", "valkeys":
			e.tls = true
		default:
			return usagef("%s:// is not a kind of address; write redis:// or rediss://", link.Scheme)
		}
		if password, hasUser := link.User.Password(); hasUser {
			e.user, e.password = link.User.Username(), password
		} else if link.User != nil { // as in redis-cli, a lone word is the password
			e.password = link.User.Username()
		}
		e.path = strings.TrimPrefix(link.Path, "/")
		text = link.Hostname() + ":" + cmp.Or(link.Port(), "6379")
	}
	address, err := cluster.ParseAddress(text)
	e.addresses = append(e.addresses, address)
	return err
}
