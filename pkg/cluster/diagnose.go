package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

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
	case refusedLogin(err): // with the reason, if the credentials could not be renewed
		unsent, _ := errors.AsType[connectError](err)
		cause = fmt.Errorf("%w: %w", ErrCredentials, unsent.error)
	case Refused(err, loginRefused...), Refused(err, "without any password configured", "no password is set"):
		refusal, _ := errors.AsType[Refusal](err)
		cause = fmt.Errorf("%w: %w", ErrCredentials, refusal)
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
