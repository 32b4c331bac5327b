package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/support/shell"
	"github.com/rcm-cli/rcm/internal/support/textfile"
)

const passwordCommandTimeout = 30 * time.Second

// passwordSource keeps the password that a command has printed, for all connections.
type passwordSource struct {
	name      string // in messages, which never show the line: it may hold a token
	line, dir string
	// life outlasts an interrupt, since finishing the open slots may need a new password.
	life context.Context
	end  context.CancelFunc

	mu       sync.Mutex
	password string
	latest   *commandRun
}

type commandRun struct {
	done  chan struct{}
	ended time.Time // zero while it runs
	err   error
}

func newPasswordSource(ctx context.Context, name, line, dir string) *passwordSource {
	c := &passwordSource{name: name, line: line, dir: dir}
	c.life, c.end = context.WithCancel(context.WithoutCancel(ctx))
	return c
}

func (c *passwordSource) current() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.password
}

// renew runs the command, unless a run is under way or has ended after since. So
// nodes that refuse the same password share one run. A failed run keeps the old password.
func (c *passwordSource) renew(ctx context.Context, since time.Time) error {
	c.mu.Lock()
	if c.latest == nil || !c.latest.ended.IsZero() && !c.latest.ended.After(since) {
		c.latest = &commandRun{done: make(chan struct{})}
		go c.run(c.latest)
	}
	run := c.latest
	c.mu.Unlock()
	select {
	case <-run.done:
		return run.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *passwordSource) run(run *commandRun) {
	defer close(run.done)
	password, err := c.read()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.password, run.ended, run.err = cmp.Or(password, c.password), time.Now(), err
}

func (c *passwordSource) read() (string, error) {
	output, complaint, err := shell.Output(c.life, c.line, c.dir, passwordCommandTimeout)
	text, undecodable := textfile.Decode(output)
	if err = errors.Join(err, undecodable); err != nil {
		// A script under "set -x" repeats its output on stderr.
		for secret := range strings.FieldsSeq(string(text) + " " + c.current()) {
			complaint = strings.ReplaceAll(complaint, secret, "***")
		}
		return "", errors.New(strings.TrimSuffix(fmt.Sprintf("%s failed: %v: %s", c.name, err, complaint), ": "))
	}
	password, ok := onlyLine(text)
	switch {
	case password == "":
		return "", fmt.Errorf("%s printed no password", c.name)
	case !ok:
		return "", fmt.Errorf("%s printed several lines; it must print the password alone", c.name)
	}
	return password, nil
}

// close stops a run that is under way.
func (c *passwordSource) close() {
	c.end()
	c.mu.Lock()
	run := c.latest
	c.mu.Unlock()
	if run != nil {
		<-run.done
	}
}
