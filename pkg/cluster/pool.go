package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
)

const (
	maxIdleLinks = 256
	maxProbes    = 64
	// A server's timeout setting can close a connection after one idle second. Under TLS that
	// is noticed only when a command fails, which cannot be retried. So an older link is not reused.
	longestIdle = 800 * time.Millisecond
)

var errClosed = errors.New("the client is closed")

// pool keeps idle links, and remembers silent addresses so that a frozen node costs only one timeout.
type pool struct {
	options Options
	life    context.Context
	end     context.CancelCauseFunc
	probes  chan struct{}
	lease   atomic.Pointer[lease.Lease] // of the lock, while that is held

	mu        sync.Mutex
	idle      map[connKey][]*link
	idleCount int
	silent    map[Address]error
	refusing  map[Address]failedRenewal
}

func newPool(options Options) *pool {
	life, end := context.WithCancelCause(context.Background())
	return &pool{
		options: options, life: life, end: end, probes: make(chan struct{}, maxProbes),
		idle: map[connKey][]*link{}, silent: map[Address]error{}, refusing: map[Address]failedRenewal{},
	}
}

func (p *pool) attempt(ctx context.Context, connKey connKey, timeout time.Duration, commands []Command) (Replies, *link, error) {
	if ctx.Err() != nil {
		return nil, nil, connectError{context.Cause(ctx)}
	}
	if p.lease.Load().Expired() { // this also stops the steps that ignore cancellation
		return nil, nil, connectError{ErrLockLost}
	}
	link, err := p.get(connKey)
	if err != nil {
		return nil, nil, connectError{err}
	}
	defer context.AfterFunc(p.life, link.close)()
	replies, err := link.run(ctx, timeout, commands)
	if err == nil {
		return replies, link, nil
	}
	link.close()
	if deadline, ok := ctx.Deadline(); isTimeout(err) && timeout >= p.options.Timeout && (!ok || time.Now().Before(deadline)) {
		p.markSilent(connKey, err)
	}
	return nil, nil, err
}

func (p *pool) get(connKey connKey) (*link, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for idle := p.idle[connKey]; len(idle) > 0 && time.Since(idle[0].lastUsed) > longestIdle; idle = p.idle[connKey] {
		p.evictOldest(connKey)
	}
	switch idle := p.idle[connKey]; {
	case p.life.Err() != nil:
		return nil, errClosed
	case connKey.dial.Host == "":
		return nil, fmt.Errorf("node %s: its peers know no address for it, as happens when a stranger takes its place", connKey.id.Short())
	case p.silent[connKey.dial] != nil:
		return nil, p.silent[connKey.dial]
	case len(idle) > 0:
		p.idle[connKey] = idle[:len(idle)-1]
		p.idleCount--
		return idle[len(idle)-1], nil
	}
	return newLink(p.options, connKey), nil
}

func (p *pool) put(link *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		link.close()
		return
	}
	if p.idleCount == maxIdleLinks {
		p.evictOne()
	}
	link.lastUsed = time.Now()
	p.idle[link.connKey] = append(p.idle[link.connKey], link)
	p.idleCount++
}

// evictOne picks by map order, which is random, so that a busy address is seldom the one to lose a link.
func (p *pool) evictOne() {
	for connKey, idle := range p.idle {
		if len(idle) > 0 {
			p.evictOldest(connKey)
			return
		}
	}
}

func (p *pool) evictOldest(connKey connKey) {
	p.idle[connKey][0].close()
	p.idle[connKey] = p.idle[connKey][1:]
	p.idleCount--
}

// markSilent fails calls to an address at once, until a probe gets any answer.
func (p *pool) markSilent(connKey connKey, cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.silent[connKey.dial] != nil {
		return
	}
	p.silent[connKey.dial] = cause
	go func() {
		for silent := true; silent; {
			silent = p.staysSilent(connKey)
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.silent, connKey.dial)
	}()
}

func (p *pool) staysSilent(connKey connKey) bool {
	select {
	case p.probes <- struct{}{}:
		defer func() { <-p.probes }()
	case <-p.life.Done():
		return false
	}
	link := newLink(p.options, connKey)
	defer link.close()
	_, err := link.run(p.life, p.options.Timeout, []Command{{"PING"}})
	return isTimeout(err)
}

func (p *pool) close() {
	p.end(errClosed)
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.idleCount > 0 {
		p.evictOne()
	}
}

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
