package testbed

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// StartFakes makes a sketch answer on loopback until the test ends, and returns
// it with the addresses that it got. The fakes tell who they are and whom they
// know, and refuse all else: they are for clusters too large to run. To keep
// them cheap, a replica knows only the masters.
func StartFakes(t testing.TB, sketch Sketch) Sketch {
	t.Helper()
	listeners := make([]net.Listener, len(sketch))
	var live, masters Sketch
	for i, member := range sketch {
		// No real server uses this host, so these ports take none away.
		listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", "127.0.0.99:0")
		Must(t, err)
		t.Cleanup(func() { Must(t, listener.Close()) })
		member.Address, err = cluster.ParseAddress(listener.Addr().String())
		Must(t, err)
		listeners[i], live = listener, append(live, member)
		if member.IsMaster() {
			masters = append(masters, member)
		}
	}
	for i, member := range live {
		known := live
		if member.IsReplica() {
			known = append(Sketch{member}, masters...)
		}
		go func() {
			for client, err := listeners[i].Accept(); err == nil; client, err = listeners[i].Accept() {
				go impersonate(client, member.ID, known)
			}
		}()
	}
	return live
}

func impersonate(client net.Conn, self cluster.NodeID, known Sketch) {
	defer client.Close()
	bulk := func(text string) string { return fmt.Sprintf("$%d\r\n%s\r\n", len(text), text) }
	for reader := bufio.NewReader(client); ; {
		command, _, err := readRequest(reader)
		if err != nil {
			return
		}
		reply := "-ERR unknown command\r\n"
		switch strings.ToUpper(strings.Join(command, " ")) {
		case "PING":
			reply = "+PONG\r\n"
		case "CLUSTER MYID":
			reply = bulk(string(self))
		case "CLUSTER NODES":
			reply = bulk(known.NodeList(self))
		}
		_, _ = io.WriteString(client, reply) // the next read fails too
	}
}
