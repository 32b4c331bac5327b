package testbed

import (
	"bytes"
	"io"
	"net"
	"sync/atomic"
	"time"
)

type stream interface {
	io.ReadWriter
	CloseWrite() error
}

// upstream is a proxy's connection to its server. Once it has carried a PSYNC it is
// a replication link, and is read at a limited rate.
type upstream struct {
	stream
	socket *net.TCPConn
	rate   *atomic.Int64
	isLink atomic.Bool
	due    time.Time
}

func (u *upstream) Write(data []byte) (int, error) {
	const longestHandshake = 256
	if len(data) < longestHandshake && bytes.Contains(data, []byte("PSYNC")) {
		_ = u.socket.SetReadBuffer(256 << 10) // or else the kernel would hold megabytes for the server
		u.isLink.Store(true)
	}
	return u.stream.Write(data)
}

func (u *upstream) Read(buffer []byte) (int, error) {
	n, err := u.stream.Read(buffer)
	if rate := u.rate.Load(); rate > 0 && u.isLink.Load() {
		if time.Since(u.due) > 10*time.Millisecond { // an idle link saves nothing up
			u.due = time.Now()
		}
		u.due = u.due.Add(time.Duration(int64(n) * int64(time.Second) / rate))
		time.Sleep(time.Until(u.due))
	}
	return n, err
}
