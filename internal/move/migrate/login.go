package migrate

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
)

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
			err := q.resolveDoubt(ctx, q.database, key, q.meetsStrays)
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
