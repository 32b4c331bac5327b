package wire

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"
)

var errClosed = errors.New("the connection was closed")

// timedSocket gives every read and write its own deadline.
type timedSocket struct {
	net.Conn
	timeout   time.Duration
	cancelled func() error

	writing   sync.Mutex
	idleSince time.Time // zero in the middle of a command
}

func (t *timedSocket) Read(p []byte) (n int, err error) {
	if err = t.SetReadDeadline(time.Now().Add(t.timeout)); err == nil {
		n, err = t.Conn.Read(p)
	}
	return n, t.explain(err)
}

func (t *timedSocket) Write(p []byte) (n int, err error) {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.idleSince = time.Time{}
	if err = t.SetWriteDeadline(time.Now().Add(t.timeout)); err == nil {
		n, err = t.Conn.Write(p)
	}
	return n, t.explain(err)
}

// markIdle notes that what has been written ends with a whole command.
func (t *timedSocket) markIdle() {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.idleSince = time.Now()
}

// sendKeepAlive sends an empty line if the socket has been idle for idleFor. A server counts
// that as activity and does not answer it, so replies still match their commands.
func (t *timedSocket) sendKeepAlive(idleFor time.Duration) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	err := t.SetWriteDeadline(time.Now().Add(t.timeout))
	if err == nil && !t.idleSince.IsZero() && time.Since(t.idleSince) >= idleFor {
		_, err = t.Conn.Write([]byte("\n"))
	}
	return err
}

func (t *timedSocket) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case t.cancelled() != nil:
		return t.cancelled()
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("no answer within %v", t.timeout)
	}
	return errClosed
}
