package wire

import (
	"context"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// replying returns a connection to a peer that says the text and hangs up.
func replying(ctx context.Context, text string) *Conn {
	ours, theirs := net.Pipe()
	go func() {
		_, _ = io.WriteString(theirs, text)
		_ = theirs.Close()
	}()
	return newConn(ctx, cluster.Address{Host: "peer", Port: 1}, ours, time.Minute)
}

func TestACommandReadsBackAsAnArray(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key, n := rapid.String().Draw(t, "key"), rapid.Int64().Draw(t, "n")
		value := strings.Repeat("\r\n$", rapid.IntRange(0, bufferSize).Draw(t, "size"))
		ours, theirs := net.Pipe()
		sender, receiver := newConn(t.Context(), cluster.Address{}, ours, time.Minute), newConn(t.Context(), cluster.Address{}, theirs, time.Minute)
		go func() {
			sender.Begin(2, key)
			sender.Bytes([]byte(value), []byte("!"))
			sender.Int(n)
			sender.Flush()
		}()
		if head := receiver.Next(""); head.Kind != Array || head.N != 3 {
			t.Fatalf("got %+v", head)
		}
		for _, want := range []string{key, value + "!", strconv.FormatInt(n, 10)} {
			got := make([]byte, receiver.Next("").N)
			if receiver.Fill(got); string(got) != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	})
}

func TestACutReplyIsAnError(t *testing.T) {
	const reply = "*4\r\n$5\r\nhello\r\n*2\r\n:-2\r\n$-1\r\n-ERR inner\r\n+OK\r\n"
	for end := range len(reply) + 1 {
		conn := replying(t.Context(), reply[:end])
		if err := conn.Outcome("EXEC").Err; (err == nil) != (end == len(reply)) {
			t.Errorf("%q: %v", reply[:end], err)
		}
		conn.Close()
	}
}

func TestARefusalKeepsDataOutAndTheConnectionUsable(t *testing.T) {
	conn := replying(t.Context(), "-ERR unknown command 'RESTORE', with args beginning with: 'secret'\r\n:7\r\nHTTP/1.1\r\n:8\r\n")
	defer conn.Close()
	if err := conn.Next("RESTORE").Err; !cluster.Unavailable(err) || strings.Contains(err.Error(), "secret") {
		t.Errorf("got %v", err)
	}
	if head := conn.Next(""); head.N != 7 {
		t.Errorf("got %+v", head)
	}
	if garbled, later := conn.Next(""), conn.Next(""); garbled.Err == nil || later.Err == nil {
		t.Errorf("got %+v, then %+v", garbled, later)
	}
}

func TestKeepAliveOutlastsTheServersTimeout(t *testing.T) {
	server := testbed.Start(t, testbed.Spec{Standalone: true, Config: []string{"timeout 2"}})
	client := cluster.NewClient(cluster.Options{})
	defer client.Close()
	dial := func() *Conn {
		conn, err := Dial(t.Context(), client.Dial(server.Address), time.Minute)
		testbed.Must(t, err)
		t.Cleanup(conn.Close)
		return conn
	}
	kept := dial()
	kept.keepAlive(time.Millisecond)
	flushed := dial() // has nothing to send when it is flushed
	flushed.keepAlive(200 * time.Millisecond)
	kept.Begin(1, "SET", "key")
	kept.Text(strings.Repeat("v", 3*bufferSize))
	testbed.Must(t, kept.Next("SET").Err)

	idle := dial()
	idle.Send("CLIENT", "SETNAME", "idle")
	testbed.Must(t, idle.Next("CLIENT").Err)
	testbed.Eventually(t, func() error {
		flushed.Flush()
		if strings.Contains(server.Must("CLIENT", "LIST"), "name=idle") {
			return errors.New("the server has not closed the idle connection")
		}
		return nil
	})
	for _, conn := range []*Conn{kept, flushed} {
		conn.Send("STRLEN", "key")
		if head := conn.Next("STRLEN"); head.Kind != Number || head.N != 3*bufferSize {
			t.Fatalf("got %+v", head)
		}
	}
}
