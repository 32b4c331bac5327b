package source

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/transfer/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	helloChannel = "__sentinel__:hello"
	// Each Sentinel says hello every two seconds.
	helloTimeout = 5 * time.Second
)

// DownAfter returns the shortest down-after-milliseconds among the Sentinels that watch a server
// of the source, or 0 if none does. It finds them even if the user has named none.
func (s *Source) DownAfter(ctx context.Context, server cluster.Conn) (time.Duration, error) {
	if s.sentinels != nil {
		return s.sentinels.downAfter(ctx)
	}
	subscribers := server.Do(ctx, "PUBSUB", "NUMSUB", helloChannel)
	if compat.Barred(subscribers.Err) {
		return 0, nil
	}
	if subscribers.Fields()[helloChannel].Int() == 0 {
		return 0, subscribers.Err
	}
	group, err := awaitHello(ctx, server)
	var shortest time.Duration
	if err == nil {
		// The source's password is not sent to an address that any client could have published.
		client := cluster.NewClient(s.Login.forSentinels())
		defer client.Close()
		shortest, err = (&sentinels{Group: group, logins: []*cluster.Client{client}}).downAfter(ctx)
	}
	if err != nil {
		return 0, fmt.Errorf("Sentinels watch %s and would fail it over in a long pause, so rcm has to ask them how long they wait: %w", server.Address(), err) //nolint:staticcheck // It is a name.
	}
	return shortest, nil
}

// awaitHello returns the group of the first Sentinel that announces itself on a server.
func awaitHello(ctx context.Context, server cluster.Conn) (Group, error) {
	conn, err := wire.Dial(ctx, server, helloTimeout)
	if err != nil {
		return Group{}, err
	}
	defer conn.Close()
	conn.Send("SUBSCRIBE", helloChannel)
	if err := conn.Outcome("SUBSCRIBE").Err; err != nil {
		return Group{}, err
	}
	conn.Next("SUBSCRIBE")
	conn.Outcome("SUBSCRIBE") // "message"
	conn.Outcome("SUBSCRIBE") // the channel
	const longest = 4096
	hello := make([]byte, max(0, min(conn.Next("SUBSCRIBE").N, longest)))
	if conn.Fill(hello); conn.Err() != nil {
		return Group{}, conn.Err()
	}
	// The Sentinel's IP, port, ID and epoch, and the master's name, IP, port and epoch.
	fields := strings.Split(string(hello), ",")
	if len(fields) != 8 {
		return Group{}, errors.New("a hello is not a Sentinel's")
	}
	port, err := strconv.Atoi(fields[1])
	return Group{Name: fields[4], Sentinels: []cluster.Address{{Host: fields[0], Port: port}}}, err
}

// downAfter asks the named Sentinels and their peers, since each has its own setting.
func (s *sentinels) downAfter(ctx context.Context) (time.Duration, error) {
	var settings []time.Duration
	var failures []error
	ask := func(addresses []cluster.Address) (peers []cluster.Address) {
		for _, report := range cluster.AskAll(addresses, func(a cluster.Address) masterReport { return s.askOne(ctx, a) }) {
			if failures = append(failures, report.err); report.err == nil {
				settings, peers = append(settings, report.downAfter), append(peers, report.peers...)
			}
		}
		slices.SortFunc(peers, cluster.Address.Compare)
		return slices.DeleteFunc(slices.Compact(peers), func(peer cluster.Address) bool { return slices.Contains(addresses, peer) })
	}
	if ask(ask(s.Sentinels)); len(settings) == 0 {
		return 0, errors.Join(failures...)
	}
	return slices.Min(settings), nil
}
