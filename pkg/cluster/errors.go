package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"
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

// newRefusal drops the arguments that a server quotes back, which for MIGRATE
// and AUTH include the password.
func newRefusal(err error) Refusal {
	text, _, _ := strings.Cut(err.Error(), ", with args beginning with")
	return Refusal(text)
}

// Refused reports whether err is a server's refusal that contains one of the texts, if any are given.
func Refused(err error, texts ...string) bool {
	refusal, ok := errors.AsType[Refusal](err)
	contains := func(text string) bool { return strings.Contains(string(refusal), text) }
	return ok && (len(texts) == 0 || slices.ContainsFunc(texts, contains))
}

// Unavailable reports whether a server lacks a command, has renamed it or denies it to this user.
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

const clusterDisabled = "This instance has cluster support disabled"

// The ways in which a server can fail to be a cluster node that lets us in.
var (
	ErrStandalone       = errors.New("it is a standalone server, not a cluster node; start it with cluster-enabled yes")
	ErrSentinel         = errors.New("it is a Sentinel, not a cluster node")
	ErrNeedsTLS         = errors.New("it is a TLS port, and TLS is off")
	ErrNotTLS           = errors.New("it does not speak TLS on this port")
	ErrNeedsCertificate = errors.New("it wants a client certificate")
	ErrNotRedis         = errors.New("it is not a Redis or Valkey server")
	ErrCredentials      = errors.New("it did not accept the login")
)

// diagnosisTimeout is short, since probing a server that has already timed out only improves the message.
const diagnosisTimeout = time.Second

// diagnose replaces the error of a first contact with one that says what is at the address, if it can tell.
func (c Conn) diagnose(ctx context.Context, err error) error {
	usesTLS := c.client.options.TLS != nil
	_, plainAnswer := errors.AsType[tls.RecordHeaderError](err)
	var cause error
	switch {
	case Refused(err, clusterDisabled):
		cause = ErrStandalone
	case Refused(err, loginRefused...), Refused(err, "without any password configured", "no password is set"):
		cause = fmt.Errorf("%w: %w", ErrCredentials, errors.Unwrap(err)) // with the reason, if the credentials could not be renewed
	case Unavailable(err) && c.isSentinel(ctx):
		cause = ErrSentinel
	case usesTLS && (plainAnswer || (isTimeout(err) || isHangUp(err)) && c.answersInPlain(ctx)):
		cause = ErrNotTLS
	case usesTLS && (isAlert(err) || isHangUp(err)) && c.asksForCertificate(ctx):
		cause = fmt.Errorf("%w, and got none that it trusts", ErrNeedsCertificate)
	case !usesTLS && !isTimeout(err) && !Refused(err) && c.speaksTLS(ctx):
		cause = ErrNeedsTLS
	case isGarbled(err):
		cause = ErrNotRedis
	default:
		return err
	}
	return &CommandError{Node: c.name, Err: cause}
}

// isGarbled goes by text, because go-redis gives its protocol errors no type.
func isGarbled(err error) bool {
	text := err.Error()
	return !Refused(err) && (strings.Contains(text, "redis: can't parse") || strings.Contains(text, "redis: invalid reply"))
}

func (c Conn) isSentinel(ctx context.Context) bool {
	info, _ := c.Info(ctx, "server")
	return info["redis_mode"] == "sentinel" || info["server_mode"] == "sentinel"
}

// answersInPlain sends no password, since the connection is not encrypted.
func (c Conn) answersInPlain(ctx context.Context) bool {
	link := newLink(Options{Timeout: diagnosisTimeout, Dialer: c.client.options.Dialer}, c.connKey)
	defer link.close()
	_, err := link.run(ctx, diagnosisTimeout/4, []Command{{"PING"}})
	return err == nil
}

func (c Conn) speaksTLS(ctx context.Context) bool {
	err := c.shakeHands(ctx, &tls.Config{})
	_, sentCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	return err == nil || sentCertificate
}

// asksForCertificate is needed because a server that rejects a certificate may hang up before its alert is read.
func (c Conn) asksForCertificate(ctx context.Context) (asked bool) {
	config := c.client.options.TLS.Clone()
	config.ServerName = c.connKey.serverName
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		asked = true
		return &tls.Certificate{}, nil
	}
	_ = c.shakeHands(ctx, config) // the server asks before the handshake fails
	return asked
}

func (c Conn) shakeHands(ctx context.Context, config *tls.Config) error {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	socket, err := c.client.options.dial(ctx, c.connKey.dial, config)
	if err == nil {
		_ = socket.Close() // nothing was written
	}
	return err
}

func isAlert(err error) bool {
	opErr, ok := errors.AsType[*net.OpError](err)
	return ok && opErr.Op == "remote error"
}
