package testbed

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Verdict is what a proxy does with a command.
type Verdict int

// The verdicts.
const (
	Pass      Verdict = iota
	CutBefore         // close the connection; the server never sees the command
	CutAfter          // the server runs the command, and the client gets no reply
	Altered           // pass the command on with the words that the judge has changed
)

// Proxy stands between a server and its clients, among which are the nodes
// that migrate to it. It can delay traffic, slow replication and cut connections.
type Proxy struct {
	Address cluster.Address

	target    cluster.Address
	tls       *Certificate // for both of its sides
	roundTrip atomic.Int64
	linkRate  atomic.Int64
	judge     atomic.Pointer[func(command []string) Verdict]
	rewrite   atomic.Pointer[func(command []string) []string]
}

// NewProxy forwards a new loopback port to target until the test ends.
func NewProxy(t testing.TB, target cluster.Address) *Proxy {
	t.Helper()
	return newProxy(t, target, nil)
}

func newProxy(t testing.TB, target cluster.Address, certificate *Certificate) *Proxy {
	t.Helper()
	p := &Proxy{Address: cluster.Address{Host: target.Host, Port: Port(t)}, target: target, tls: certificate}
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", p.Address.String())
	Must(t, err)
	life, end := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() { p.serve(life, client) })
		}
	})
	t.Cleanup(func() {
		Must(t, listener.Close())
		end()
		running.Wait()
	})
	return p
}

// SetRoundTrip delays all traffic by half of the given time in each direction.
func (p *Proxy) SetRoundTrip(roundTrip time.Duration) { p.roundTrip.Store(int64(roundTrip)) }

// SetReplicationRate limits what the server can send to each of its replicas, in bytes
// per second. The rest waits in the server's own buffers. 0 is no limit.
func (p *Proxy) SetReplicationRate(rate int64) { p.linkRate.Store(rate) }

// SetJudge has every command on later connections judged before it is passed
// on. The judge may block, and is called from many goroutines.
func (p *Proxy) SetJudge(judge func(command []string) Verdict) { p.judge.Store(&judge) }

// SetRewrite has every command on later connections replaced by what rewrite returns. With a
// script, that makes a real server answer as one that cannot be installed does.
func (p *Proxy) SetRewrite(rewrite func(command []string) []string) {
	p.rewrite.Store(&rewrite)
	p.SetJudge(func([]string) Verdict { return Altered })
}

func (p *Proxy) serve(life context.Context, accepted net.Conn) {
	defer accepted.Close()
	socket, err := (&net.Dialer{}).DialContext(life, "tcp", p.target.String())
	if err != nil {
		return
	}
	defer socket.Close()
	defer context.AfterFunc(life, func() { _, _ = accepted.Close(), socket.Close() })()
	client, server := accepted, &upstream{stream: socket.(*net.TCPConn), socket: socket.(*net.TCPConn), rate: &p.linkRate}
	if p.tls != nil {
		client, server.stream = tls.Server(accepted, p.tls.clientConfig()), tls.Client(socket, p.tls.clientConfig())
	}

	var requests sync.WaitGroup
	requests.Go(func() {
		if p.judge.Load() == nil {
			p.relay(server, client)
		} else {
			p.relayJudged(server, client)
		}
		_ = server.CloseWrite() // the server still runs what it was sent
	})
	p.relay(client, server)
	_ = client.Close()
	requests.Wait()
}

// relay delays chunks without limiting their rate, and reads to the end even if
// the other side is gone.
func (p *Proxy) relay(to io.Writer, from io.Reader) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	chunks := make(chan chunk, 1024)
	go func() {
		defer close(chunks)
		for buffer := make([]byte, 64<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(time.Duration(p.roundTrip.Load()) / 2)}
		}
	}()
	for chunk := range chunks {
		sleepUntil(chunk.due)
		_, _ = to.Write(chunk.data)
	}
}

func (p *Proxy) relayJudged(server io.Writer, client net.Conn) {
	var pending bytes.Buffer
	defer func() { _, _ = pending.WriteTo(server) }()
	for reader := bufio.NewReaderSize(client, 64<<10); ; {
		command, raw, err := readRequest(reader)
		if err != nil {
			return
		}
		verdict := Pass
		if len(command) > 0 {
			verdict = (*p.judge.Load())(command)
		}
		if verdict == Altered {
			if rewrite := p.rewrite.Load(); rewrite != nil {
				command = (*rewrite)(command)
			}
			verdict, raw = Pass, fmt.Appendf(nil, "*%d\r\n", len(command))
			for _, word := range command {
				raw = fmt.Appendf(raw, "$%d\r\n%s\r\n", len(word), word)
			}
		}
		if verdict != CutBefore {
			pending.Write(raw)
		}
		if verdict != Pass {
			_ = client.Close()
			return
		}
		if reader.Buffered() == 0 { // a pipeline stays in one piece
			if _, err := pending.WriteTo(server); err != nil {
				return
			}
		}
	}
}

// readRequest returns no command for the inline ones that replicas send.
func readRequest(reader *bufio.Reader) (command []string, raw []byte, err error) {
	header := func() (int, error) {
		line, err := reader.ReadBytes('\n')
		raw = append(raw, line...)
		if err != nil || line[0] != '*' && line[0] != '$' {
			return 0, err
		}
		return strconv.Atoi(string(bytes.TrimSpace(line[1:])))
	}
	count, err := header()
	for err == nil && len(command) < count {
		var size int
		if size, err = header(); err != nil {
			break
		}
		argument := make([]byte, size+2)
		if _, err = io.ReadFull(reader, argument); err != nil {
			return nil, nil, fmt.Errorf("a request was cut short: %w", err)
		}
		command, raw = append(command, string(argument[:size])), append(raw, argument...)
	}
	return command, raw, err
}
