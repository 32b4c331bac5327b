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

	writing      sync.Mutex
	restingSince time.Time // zero in the middle of a command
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
	t.restingSince = time.Time{}
	if err = t.SetWriteDeadline(time.Now().Add(t.timeout)); err == nil {
		n, err = t.Conn.Write(p)
	}
	return n, t.explain(err)
}

// rest notes that what has been written ends with a whole command.
func (t *timedSocket) rest() {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.restingSince = time.Now()
}

// nudge sends an empty line if the socket has rested for so long. A server
// counts that as activity and does not answer it, so replies stay in step.
func (t *timedSocket) nudge(rested time.Duration) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	err := t.SetWriteDeadline(time.Now().Add(t.timeout))
	if err == nil && !t.restingSince.IsZero() && time.Since(t.restingSince) >= rested {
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
