package testbed

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// skippedRoundTrip is the fake time that a round trip takes while time is being skipped.
const skippedRoundTrip = 10 * time.Millisecond

// Clock runs code on a fake clock against real servers, so that a test need not wait out a
// deadline. The clock stands still while a server works on a command. Otherwise it keeps the
// pace of real time, which servers need to gossip and replicate, until [Clock.Skip] is called.
type Clock struct {
	skip   atomic.Int64                  // nanoseconds that are still to be skipped
	thawed atomic.Pointer[chan struct{}] // set by Freeze
}

// Run calls test in a synctest bubble. Its clients must have [Clock.Dial] as their Dialer, and be
// closed before it returns. Start servers before Run, and call their methods only outside it.
func (c *Clock) Run(t *testing.T, test func(t *testing.T)) {
	t.Helper()
	const tick = 5 * time.Millisecond
	realTime := time.NewTicker(tick) // made outside the bubble, so waiting for it holds the fake clock
	defer realTime.Stop()
	synctest.Test(t, func(t *testing.T) {
		defer time.Sleep(time.Minute) // go-redis has goroutines that end only when they wake
		running, stop := context.WithCancel(t.Context())
		defer stop()
		go func() {
			for ; running.Err() == nil; time.Sleep(tick) {
				if c.skip.Load() > 0 {
					c.skip.Add(-int64(tick))
				} else {
					<-realTime.C
				}
			}
		}()
		test(t)
	})
}

// Skip lets the given time pass without waiting for it. Any goroutine may call it.
func (c *Clock) Skip(duration time.Duration) { c.skip.Store(int64(duration)) }

// Freeze holds back every command until thaw is called, as if all servers had stopped.
// Call both inside [Clock.Run].
func (c *Clock) Freeze() (thaw func()) {
	thawed := make(chan struct{})
	c.thawed.Store(&thawed)
	return func() { close(thawed) }
}

// Dial returns an in-memory pipe to a real server. A read on a socket would hold the fake clock
// even on an idle connection, so the socket is read only while a reply is due.
func (c *Clock) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	socket, err := (&net.Dialer{}).DialContext(context.WithoutCancel(ctx), network, address)
	if err != nil {
		return nil, err
	}
	near, far := net.Pipe()
	go c.relay(far, socket)
	return near, nil
}

func (c *Clock) relay(client, server net.Conn) {
	// A client reads no reply until it has written its whole pipeline, so the replies queue up.
	queue := make(chan []byte, 1024)
	go func() {
		defer client.Close()
		for reply := range queue {
			_, _ = client.Write(reply) // the next read fails too
		}
	}()
	defer close(queue)
	defer server.Close()
	for requests, replies := bufio.NewReaderSize(client, 64<<10), bufio.NewReader(server); ; {
		batch, count, err := readBatch(requests)
		if err != nil {
			return
		}
		if thawed := c.thawed.Load(); thawed != nil {
			<-*thawed
		}
		if c.skip.Load() > 0 { // so that a loop that polls gets through the wait in fewer rounds
			time.Sleep(skippedRoundTrip)
		}
		var answers bytes.Buffer
		for _, err = server.Write(batch); err == nil && count > 0; count-- {
			err = copyReply(&answers, replies)
		}
		if answers.Len() > 0 {
			queue <- answers.Bytes()
		}
		if err != nil {
			return
		}
	}
}

// readBatch reads the requests that have arrived together, so that a pipeline stays in one piece.
func readBatch(from *bufio.Reader) (batch []byte, count int, err error) {
	for len(batch) == 0 || from.Buffered() > 0 {
		command, request, err := readRequest(from)
		if err != nil {
			return nil, 0, err
		}
		batch = append(batch, request...)
		if len(command) > 0 { // the empty line that keeps a connection alive gets no reply
			count++
		}
	}
	return batch, count, nil
}

// copyReply copies one value of RESP2 or RESP3.
func copyReply(to *bytes.Buffer, from *bufio.Reader) error {
	line, err := from.ReadBytes('\n')
	if err != nil {
		return err
	}
	to.Write(line)
	size, _ := strconv.Atoi(string(bytes.TrimSpace(line[1:]))) // only the kinds below have one
	switch line[0] {
	case '$', '=':
		if size >= 0 {
			_, err = io.CopyN(to, from, int64(size)+2)
		}
	case '%':
		size *= 2
		fallthrough
	case '*', '~', '>':
		for ; size > 0 && err == nil; size-- {
			err = copyReply(to, from)
		}
	}
	return err
}
