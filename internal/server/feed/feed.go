// Package feed learns from a server which of its keys change: by client tracking, or else by
// keyspace notifications. Neither can be resumed, so a feed ends with its connection.
package feed

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Method is a way to learn of changes.
type Method string

// The methods.
const (
	Tracking      Method = "tracking"
	Notifications Method = "notifications"
)

// Handler must not block, or the server would have to buffer the feed.
type Handler struct {
	// Changed gets a name that is valid only during the call. It may be of any database.
	Changed func(key []byte)
	// Flushed means that some database was emptied. Notifications never tell.
	Flushed func()
}

// Feed is a subscription to one server.
type Feed struct {
	Method Method

	conn    *wire.Conn
	timeout time.Duration
	word    []byte

	mu        sync.Mutex
	suspended bool
	waiting   []chan error // for the answer to each command that was posted, in order
}

// Open subscribes. The feed reports every later change, and ends with ctx.
func Open(ctx context.Context, server cluster.Conn, method Method, timeout time.Duration) (*Feed, error) {
	conn, err := wire.Dial(ctx, server, timeout)
	if err != nil {
		return nil, err
	}
	if err := subscribe(conn, method); err != nil {
		conn.Close()
		return nil, err
	}
	return &Feed{Method: method, conn: conn, timeout: timeout}, nil
}

func subscribe(conn *wire.Conn, method Method) error {
	do := func(command ...string) error {
		conn.Send(command...)
		return conn.Outcome(command[0]).Err
	}
	if method == Notifications {
		return do("PSUBSCRIBE", "__keyevent@*__:*")
	}
	if err := do("HELLO", "3"); err != nil {
		return err
	}
	// Tracking works without it, but a subscriber's output limit guards the server's memory if rcm stops reading.
	_ = do("SUBSCRIBE", "__redis__:invalidate")
	return do("CLIENT", "TRACKING", "on", "BCAST")
}

// Read passes on the changes until the connection fails, as it does when the context of [Open] ends.
func (f *Feed) Read(_ context.Context, handler Handler) error {
	// The answers show that a server without writes is still there.
	defer poll.Every(min(500*time.Millisecond, f.timeout/4), func() { f.post("PING") })()
	for f.conn.Err() == nil {
		f.readMessage(handler)
	}
	return f.conn.Err()
}

func (f *Feed) readMessage(handler Handler) {
	head := f.conn.Next("PING")
	if head.Kind != wire.Push && head.Kind != wire.Array {
		if f.conn.Err() == nil { // a refusal of PING, such as MISCONF, is an answer too
			f.answer(head.Err)
		}
		return
	}
	rest := head.N - 1
	switch string(f.readWord()) {
	case "pong":
		f.answer(nil)
	case "invalidate":
		keys := f.conn.Next("CLIENT TRACKING")
		if rest--; keys.Kind == wire.Null {
			handler.Flushed()
		}
		for ; keys.N > 0 && f.conn.Err() == nil; keys.N-- {
			handler.Changed(f.readWord())
		}
	case "pmessage": // the pattern, the channel and the key
		f.readWord()
		f.readWord()
		handler.Changed(f.readWord())
		rest -= 3
	}
	for ; rest > 0 && f.conn.Err() == nil; rest-- {
		f.conn.Outcome("SUBSCRIBE")
	}
}

func (f *Feed) readWord() []byte {
	f.word = f.conn.AppendBulk("SUBSCRIBE", f.word[:0])
	return f.word
}

var trackingOff = cluster.Command{"CLIENT", "TRACKING", "off"}

// post sends a command. The channel gets nil for its answer, or its refusal.
func (f *Feed) post(command ...string) <-chan error {
	f.mu.Lock()
	defer f.mu.Unlock()
	// While tracking is off, only its last command marks this as a feed, to be closed if rcm's lock lapses.
	if f.suspended && command[0] == "PING" {
		command = trackingOff
	}
	f.suspended = slices.Equal(command, trackingOff)
	answered := make(chan error, 1)
	f.waiting = append(f.waiting, answered)
	f.conn.Post(command...)
	return answered
}

func (f *Feed) answer(refusal error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.waiting) > 0 { // or else the server speaks unasked, as it may before it hangs up
		f.waiting[0] <- refusal
		f.waiting = f.waiting[1:]
	}
}

// do waits for the answer to a command or, if the feed has failed, for ctx.
func (f *Feed) do(ctx context.Context, command ...string) error {
	select {
	case refusal := <-f.post(command...):
		return refusal
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Sync returns once Read has passed on every write that the server had acknowledged before the
// call. It takes two round trips, because a server sends the names at the end of its event loop,
// after the answer to a PING of the same iteration.
func (f *Feed) Sync(ctx context.Context) error {
	for range 2 {
		_ = f.do(ctx, "PING") // a refusal is an answer too
	}
	return context.Cause(ctx)
}

// Suspend turns tracking off. If it follows the answer to a pause of the server's writes, it
// returns once Read has passed on every write.
func (f *Feed) Suspend(ctx context.Context) error { return f.do(ctx, trackingOff...) }

// Resume turns tracking on again.
func (f *Feed) Resume(ctx context.Context) error {
	return f.do(ctx, "CLIENT", "TRACKING", "on", "BCAST")
}

// Setting turns keyspace notifications on.
const Setting = "notify-keyspace-events"

// Choice is how to follow one server.
type Choice struct {
	Method Method
	// Present is the server's value of [Setting]. Wanted is set if that has to change.
	Present, Wanted string
}

// Choose asks a server what it offers, and changes nothing.
func Choose(ctx context.Context, server cluster.Conn, timeout time.Duration) (Choice, error) {
	trial, noTracking := Open(ctx, server, Tracking, timeout)
	if noTracking == nil {
		trial.conn.Close()
		return Choice{Method: Tracking}, nil
	}
	if !compat.Barred(noTracking) && !compat.Is(noTracking, compat.NoRESP3) {
		return Choice{}, noTracking
	}
	choice, err := chooseNotifications(ctx, server, timeout)
	if compat.Barred(err) {
		return choice, fmt.Errorf("writes cannot be followed without client tracking (%w) or keyspace notifications (%w)", noTracking, err)
	}
	return choice, err
}

func chooseNotifications(ctx context.Context, server cluster.Conn, timeout time.Duration) (Choice, error) {
	trial, err := Open(ctx, server, Notifications, timeout)
	if err != nil {
		return Choice{}, err
	}
	trial.conn.Close()
	// With the wrong classes a subscription is accepted and stays silent, so they must be read.
	settings, err := server.Config(ctx, Setting)
	choice := Choice{Method: Notifications, Present: settings[Setting]}
	if err != nil || Suffices(choice.Present) {
		return choice, err
	}
	choice.Wanted = choice.Present + "EA"
	return choice, server.Do(ctx, "CONFIG", "SET", Setting, choice.Present).Err // to see if it is allowed
}

// Suffices reports whether a value of [Setting] names the key of every kind of write.
func Suffices(value string) bool { return strings.Contains(value, "E") && strings.Contains(value, "A") }
