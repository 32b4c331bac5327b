package migrate

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// route is how a source reaches and logs in to a target.
type route struct {
	address cluster.Address
	login   []string
	// singly is for servers that take a password of "keys" for the KEYS keyword.
	singly bool
}

func newRoute(source, target End, options cluster.Options) route {
	r := route{address: addressOf(target, source, options.TLS != nil)}
	version := source.Info.Version()
	switch {
	case options.User == "" && options.Password == "":
	case options.User != "" || version.AtLeast(6, 0) && target.Info.Version().AtLeast(6, 0):
		// Unlike AUTH, this also suits a target that asks for no password.
		r.login = []string{"AUTH2", cmp.Or(options.User, "default"), options.Password}
	default:
		r.login = []string{"AUTH", options.Password}
	}
	fixed := version.AtLeast(7, 2) || version.AtLeast(7, 0) && version.Patch >= 6
	r.singly = !fixed && slices.ContainsFunc(r.login, func(word string) bool { return strings.EqualFold(word, "keys") })
	return r
}

// addressOf returns the target's address as the source must dial it. What the
// source lists is meant for its client, which may differ in TLS and in network.
func addressOf(target, source End, clientUsesTLS bool) cluster.Address {
	address := target.Address
	if listed := source.View.Member(target.ID); listed != nil && listed.Address.Host != "" {
		address = listed.Address
	}
	settings := target.Settings
	if settings["cluster-announce-client-ipv4"]+settings["cluster-announce-client-ipv6"] != "" {
		address.Host = cmp.Or(settings["cluster-announce-ip"], address.Host)
	}
	sourceUsesTLS := source.Settings["tls-cluster"] == "yes"
	hasClientPort := settings.Int("cluster-announce-client-port")+settings.Int("cluster-announce-client-tls-port") > 0
	if len(source.Settings) > 0 && (sourceUsesTLS != clientUsesTLS || hasClientPort) {
		port := cmp.Or(settings.Int("cluster-announce-port"), settings.Int("port"))
		if sourceUsesTLS {
			port = cmp.Or(settings.Int("cluster-announce-tls-port"), settings.Int("tls-port"))
		}
		address.Port = cmp.Or(int(port), address.Port)
	}
	return address
}

// command builds a MIGRATE for keys of one slot.
func (r route) command(database int, timeout time.Duration, keys []string, options ...string) cluster.Command {
	command := make(cluster.Command, 0, 12+len(keys))
	command = append(command, "MIGRATE", r.address.Host, strconv.Itoa(r.address.Port), "", strconv.Itoa(database), strconv.FormatInt(timeout.Milliseconds(), 10))
	command = append(append(command, options...), r.login...)
	if r.singly {
		command[3] = keys[0]
		return command
	}
	return append(append(command, "KEYS"), keys...)
}

// Rehearse proves that keys can travel, and changes nothing. The slot must be
// the source's and closed, and should hold a key in the given database.
//
// It has the source copy that key to the target. Only a target that was reached,
// and that accepted the login and the command, gets as far as to redirect it.
func (c *Carrier) Rehearse(ctx context.Context, database int, slot cluster.Slot) error {
	source := c.source.Conn.Database(database)
	listing := source.Do(ctx, listCommand(slot, 1)...)
	if listing.Err != nil {
		return listing.Err
	}
	// The source leaves this out on a connection that an earlier MIGRATE has used.
	if err := c.target.Conn.Database(database).Do(ctx, "SELECT", strconv.Itoa(database)).Err; err != nil {
		return err
	}
	keys := listing.Strings()
	if len(keys) == 0 {
		// Rights are checked before the slot is, so any name will do.
		replies := append(
			source.Pipeline(ctx, c.route.command(database, time.Second, []string{"rcm:none"}, "COPY")),
			c.target.Conn.Do(ctx, "RESTORE-ASKING", "rcm:none", "0", "no payload"))
		for _, reply := range replies {
			if cluster.Unavailable(reply.Err) {
				return reply.Err
			}
		}
		return nil
	}
	timeout := c.timeout(1)
	err := c.patient(source, timeout).Do(ctx, c.route.command(database, timeout, keys, "COPY")...).Err
	if err == nil || cluster.Refused(err, "MOVED") {
		return nil
	}
	return fmt.Errorf("%s cannot send keys to %s: %w", c.source, c.route.address, err)
}
