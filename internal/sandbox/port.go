package sandbox

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
)

const (
	busPortOffset = 10000
	// These ports and their bus ports lie below those that systems give to
	// outgoing connections, and no port is another's bus port.
	firstFreePort, freePorts = 12000, 10000
)

// ReservePort finds a loopback port that is free, and whose bus port is too. No
// other call, in any process, returns it until the reservation is closed.
func ReservePort(ctx context.Context) (port int, reservation io.Closer, err error) {
	for range 200 {
		port := firstFreePort + rand.N(freePorts) //nolint:gosec // any port will do
		// The UDP port of the same number is the token, which leaves TCP to the server.
		token, err := (&net.ListenConfig{}).ListenPacket(ctx, "udp", loopback(port))
		if err != nil {
			continue
		}
		if isFree(ctx, port) && isFree(ctx, port+busPortOffset) {
			return port, token, nil
		}
		_ = token.Close() // nothing was written
	}
	return 0, nil, errors.New("found no free port on 127.0.0.1")
}

func isFree(ctx context.Context, port int) bool {
	listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", loopback(port))
	return err == nil && listener.Close() == nil
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
