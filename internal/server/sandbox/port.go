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
	// These ports and their bus ports are below the ephemeral range, and the two sets do not overlap.
	firstFreePort, freePorts = 12000, 10000
)

// ReservePorts finds consecutive loopback ports that are free, and whose bus ports are too. No
// other call, in any process, returns them until the reservation is closed.
func ReservePorts(ctx context.Context, count int) (first int, reservation io.Closer, err error) {
	for range 200 {
		first := firstFreePort + rand.N(freePorts-count) //nolint:gosec // any port will do
		held := reserve(ctx, first, count)
		if len(held) == count {
			return first, held, nil
		}
		_ = held.Close() // nothing was written
	}
	return 0, nil, errors.New("found no free port on 127.0.0.1")
}

// portLocks bind the same numbers on UDP, which leaves TCP free for the servers.
type portLocks []net.PacketConn

// reserve stops at the first port that is taken.
func reserve(ctx context.Context, first, count int) (held portLocks) {
	for port := first; port < first+count; port++ {
		lock, err := (&net.ListenConfig{}).ListenPacket(ctx, "udp", loopback(port))
		if err != nil {
			break
		}
		if !isFree(ctx, port) || !isFree(ctx, port+busPortOffset) {
			_ = lock.Close() // nothing was written
			break
		}
		held = append(held, lock)
	}
	return held
}

func (held portLocks) Close() (err error) {
	for _, lock := range held {
		err = errors.Join(err, lock.Close())
	}
	return err
}

func isFree(ctx context.Context, port int) bool {
	// A child that is forked meanwhile would keep the listener open until its exec.
	defer holdForks()()
	listener, err := (&net.ListenConfig{}).Listen(ctx, "tcp", loopback(port))
	return err == nil && listener.Close() == nil
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
