package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// After a node has refused renewed credentials too, its refusals cause no renewal for this long.
const renewalPause = 30 * time.Second

var loginRefused = []string{"NOAUTH", "WRONGPASS", "invalid password"}

// exchange runs commands on a link, which the caller must put back or close. If the login
// is refused, no command was sent, so it is safe to try again with renewed credentials.
func (p *pool) exchange(ctx context.Context, connKey connKey, timeout time.Duration, commands []Command) (Replies, *link, error) {
	start := time.Now()
	replies, link, err := p.attempt(ctx, connKey, timeout, commands)
	if !refusedLogin(err) || p.options.Credentials == nil || p.options.Renew == nil {
		return replies, link, err
	}
	p.mu.Lock()
	last, refusing := p.refusing[connKey.dial]
	p.mu.Unlock()
	if refusing && time.Since(last.at) < renewalPause {
		return nil, nil, last.err
	}

	if failure := p.options.Renew(ctx, start); failure != nil {
		err = connectError{fmt.Errorf("%w (%w)", err, failure)}
	} else {
		replies, link, err = p.attempt(ctx, connKey, timeout, commands)
	}
	if refusedLogin(err) && ctx.Err() == nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.refusing[connKey.dial] = failedRenewal{time.Now(), err}
	}
	return replies, link, err
}

type failedRenewal struct {
	at  time.Time
	err error
}

func refusedLogin(err error) bool {
	_, unsent := errors.AsType[connectError](err)
	return unsent && Refused(err, loginRefused...)
}
