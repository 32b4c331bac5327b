package cluster

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
)

// CommandError says which command failed on which node. Unless it wraps a
// [Refusal], nobody knows whether the command ran.
type CommandError struct {
	Node    Address
	Command string // without arguments
	Err     error
}

func (e *CommandError) Error() string {
	if e.Node.Host == "" { // the cause names the node
		return e.Err.Error()
	}
	if e.Command == "" {
		return fmt.Sprintf("%s: %v", e.Node, e.Err)
	}
	return fmt.Sprintf("%s: %s: %v", e.Node, e.Command, e.Err)
}

func (e *CommandError) Unwrap() error { return e.Err }

// Refusal is an error that a server sent, such as "ERR Unknown node".
type Refusal string

func (r Refusal) Error() string { return string(r) }

// newRefusal drops the arguments that a server quotes back, which for MIGRATE and AUTH include the password.
func newRefusal(err error) Refusal {
	text, _, _ := strings.Cut(err.Error(), ", with args beginning with")
	return Refusal(text)
}

// Refused reports whether err is a server's refusal that contains one of the
// given texts. With no text, any refusal counts.
func Refused(err error, texts ...string) bool {
	refusal, ok := errors.AsType[Refusal](err)
	contains := func(text string) bool { return strings.Contains(string(refusal), text) }
	return ok && (len(texts) == 0 || slices.ContainsFunc(texts, contains))
}

// Unavailable reports whether a command was refused because the server lacks
// it, has renamed it or denies it to this user.
func Unavailable(err error) bool {
	return Refused(err, "NOPERM", "unknown command", "unknown subcommand", "Unknown subcommand", "command not allowed", "command is not allowed") &&
		!Refused(err, "OOM command not allowed")
}

// Transient reports whether err may pass by itself: a connection that broke or
// timed out, or a node that is loading, failing over or out of touch.
func Transient(err error) bool {
	_, broken := errors.AsType[networkError](err)
	return broken || Refused(err, "LOADING", "CLUSTERDOWN", "TRYAGAIN", "MASTERDOWN", "NOREPLICAS", "UNBLOCKED", "IOERR", "BUSY ")
}

// ErrNoReply is wrapped by a timeout on a server that had accepted the connection.
// Its process is there: it may be loading, blocked or stopped.
var ErrNoReply = errors.New("the server accepted the connection and did not reply")

// networkError describes a failed connection without its address, which [CommandError] adds.
type networkError struct {
	text  string
	cause error
}

func (e networkError) Error() string { return e.text }
func (e networkError) Unwrap() error { return e.cause }

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}

func isHangUp(err error) bool {
	if opErr, ok := errors.AsType[*net.OpError](err); ok {
		return (opErr.Op == "read" || opErr.Op == "write") && !opErr.Timeout()
	}
	// During the login, go-redis unwraps the net.OpError.
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		return !call.Timeout()
	}
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// StrangerError means that another node answers at a known node's address.
// Nothing else was sent to it.
type StrangerError struct {
	Want NodeID
	Got  NodeID // empty if the server is not in cluster mode
}

func (e *StrangerError) Error() string {
	if e.Got == "" {
		return fmt.Sprintf("a stranger answers here: a server without cluster mode, not node %s", e.Want.Short())
	}
	return fmt.Sprintf("a stranger answers here: node %s, not %s", e.Got.Short(), e.Want.Short())
}
