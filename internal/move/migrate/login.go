package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// destination is how a source reaches and logs in to a target.
type destination struct {
	address cluster.Address
	login   []string
	// oneKeyPerCommand sends one key per MIGRATE, for servers that mistake a password of "keys" for the KEYS option.
	oneKeyPerCommand bool
}

func newDestination(source, target endpoint.Endpoint, options cluster.Options) destination {
	d := destination{address: addressOf(target, source, options.TLS != nil)}
	switch {
	case options.User == "" && options.Password == "":
	case options.User != "" || compat.ACL.On(source.Node) && compat.ACL.On(target.Node):
		// Unlike AUTH, this also suits a target that asks for no password.
		d.login = []string{"AUTH2", cmp.Or(options.User, "default"), options.Password}
	default:
		d.login = []string{"AUTH", options.Password}
	}
	d.oneKeyPerCommand = !compat.MigrateSkipsPassword.On(source.Node) && slices.ContainsFunc(d.login, func(word string) bool { return strings.EqualFold(word, "keys") })
	return d
}

// addressOf returns the target's address as the source must dial it. What the
// source lists is meant for its client, which may differ in TLS and in network.
func addressOf(target, source endpoint.Endpoint, clientUsesTLS bool) cluster.Address {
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
func (d destination) command(database int, timeout time.Duration, keys []string, options ...string) cluster.Command {
	command := make(cluster.Command, 0, 12+len(keys))
	command = append(command, "MIGRATE", d.address.Host, strconv.Itoa(d.address.Port), "", strconv.Itoa(database), strconv.FormatInt(timeout.Milliseconds(), 10))
	command = append(append(command, options...), d.login...)
	if d.oneKeyPerCommand {
		command[3] = keys[0]
		return command
	}
	return append(append(command, "KEYS"), keys...)
}

// refreshLogin takes the present credentials, if they rotate.
func (m *Migrator) refreshLogin(ctx context.Context) (err error) {
	login := m.login
	if login.Credentials == nil {
		return nil
	}
	m.loginTaken = time.Now()
	if login.User, login.Password, err = login.Credentials(ctx); err != nil {
		return fmt.Errorf("cannot get the credentials for MIGRATE: %w", err)
	}
	m.destination = newDestination(m.Source, m.Target, login)
	return nil
}

// tryMigrate checks that the source can migrate keys to the target, and changes nothing.
// The slot must be the source's and closed, and should hold a key in the given database.
//
// The source sends that key with MIGRATE COPY. A MOVED from the target proves that
// it was reached, and that it accepted the login and the command.
func (m *Migrator) tryMigrate(ctx context.Context, database int, slot cluster.Slot) error {
	if err := m.refreshLogin(ctx); err != nil {
		return err
	}
	source := m.Source.Conn.Database(database)
	listing := source.Do(ctx, slotstats.ListCommand(slot, 1)...)
	if listing.Err != nil {
		return listing.Err
	}
	// Test SELECT separately: the source skips it on a connection that an earlier MIGRATE has used.
	if err := m.Target.Conn.Database(database).Do(ctx, "SELECT", strconv.Itoa(database)).Err; err != nil {
		return err
	}
	keys := listing.Strings()
	if len(keys) == 0 {
		// Rights are checked before the slot is, so any name will do.
		replies := append(
			source.Pipeline(ctx, m.destination.command(database, time.Second, []string{"rcm:none"}, "COPY")),
			m.Target.Conn.Do(ctx, "RESTORE-ASKING", "rcm:none", "0", "no payload"))
		denied, _ := list.Find(replies, func(r cluster.Reply) bool { return cluster.Unavailable(r.Err) })
		return denied.Err
	}
	err := m.sendOne(ctx, database, keys[0], "COPY").Err
	if compat.Is(err, compat.LoginRefused) {
		if err = m.renewLogin(ctx, err); err == nil {
			return m.tryMigrate(ctx, database, slot)
		}
	}
	if err == nil || compat.Is(err, compat.Moved) {
		m.loginUnproven = false
		return nil
	}
	return fmt.Errorf("%s cannot send keys to %s: %w", m.Source, m.destination.address, err)
}

// A source keeps its link to the target between MIGRATEs, and a refused AUTH does not log
// that link out. So a MIGRATE with an expired password fails on the source and succeeds on
// the target. Both then hold the keys, and one that a client deletes comes back.

// withLoginOnOneKey splits off a burst's first key if passwords rotate. Only that key is sent
// with the login, so an expired password puts one key in doubt and not the whole burst.
func (q *Queue) withLoginOnOneKey(burst Burst) Burst {
	first := slices.IndexFunc(burst, func(b batch) bool { return len(b.keys) > 0 })
	if q.login.Credentials == nil || q.destination.login == nil || first < 0 {
		return burst
	}
	one := batch{slot: burst[first].slot, keys: burst[first].keys[:1]}
	split := slices.Insert(slices.Clone(burst), first, one)
	split[first+1].keys = burst[first].keys[1:]
	for i := first + 1; i < len(split); i++ {
		split[i].anonymous = true
	}
	return split
}

// recoverLogin returns nil if the keys that are left can be sent again.
func (q *Queue) recoverLogin(ctx context.Context, refused Burst, refusal error, slotsAreOpen bool) (err error) {
	switch {
	case q.rule == TargetWins: // no client can reach a stray key
	case slotsAreOpen:
		err = q.resendWithoutLogin(ctx, refused)
	default:
		q.markRefused(refused)
	}
	return cmp.Or(q.renewLogin(ctx, refusal), err)
}

// resendWithoutLogin moves the refused keys at once, if the link is still logged in. That
// comes before the renewal of the password, which can take seconds.
func (q *Queue) resendWithoutLogin(ctx context.Context, refused Burst) error {
	login := q.destination.login
	q.destination.login = nil
	defer func() { q.destination.login = login }()
	for i, b := range refused {
		for j, key := range b.keys {
			err := q.resolveDoubt(ctx, q.database, key, q.HasStrays)
			if isNotLoggedIn(err) && i+j == 0 { // so the target has restored none of them
				return nil
			}
			if err != nil {
				q.markRefused(slices.Concat(Burst{{slot: b.slot, keys: b.keys[j:]}}, refused[i+1:]))
				return err
			}
		}
	}
	return nil
}

func (q *Queue) markRefused(refused Burst) {
	for _, b := range refused {
		q.markInDoubt(databaseSlot{q.database, b.slot}, b.keys, b.keys)
	}
}

// isNotLoggedIn matches what a target tells a link that has no login, or only the default user's.
func isNotLoggedIn(err error) bool { return compat.Is(err, compat.LoginRefused, compat.Denied) }

// renewLogin answers a target's refusal of MIGRATE's login. It returns nil if there are other
// credentials to try. They are renewed once, until a MIGRATE has worked again.
func (m *Migrator) renewLogin(ctx context.Context, refusal error) error {
	if m.login.Credentials == nil || m.login.Renew == nil || m.loginUnproven {
		return refusal
	}
	refused := m.destination.login
	err := m.login.Renew(ctx, m.loginTaken)
	if err == nil {
		err = m.refreshLogin(ctx)
	}
	if err != nil || slices.Equal(refused, m.destination.login) {
		return errors.Join(refusal, err)
	}
	m.loginUnproven = true
	return nil
}
