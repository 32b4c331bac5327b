package migrate

import (
	"context"
	"errors"
	"slices"
)

// renewLogin answers a target's refusal of MIGRATE's login. It returns nil if there are other
// credentials to try. They are renewed once, until a MIGRATE has worked again.
func (m *Migrator) renewLogin(ctx context.Context, refusal error) error {
	if m.login.Credentials == nil || m.login.Renew == nil || m.loginUnproven {
		return refusal
	}
	refused := m.destination.login
	err := m.login.Renew(ctx, m.loginTaken)
	if err == nil {
		err = m.RefreshLogin(ctx)
	}
	if err != nil || slices.Equal(refused, m.destination.login) {
		return errors.Join(refusal, err)
	}
	m.loginUnproven = true
	return nil
}
