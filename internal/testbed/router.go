package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

var (
	errNotServed  = errors.New("the command did not run")
	errUnanswered = errors.New("nobody knows whether the command ran")
)

// router is a cluster client that never sends a command twice, so that it can
// tell one that did not run from one that may have. It goes past the proxies.
type router struct {
	addresses []string // as announced
	clients   []*redis.Client
	owners    map[cluster.Slot]int
}

func newRouter(c *Cluster) *router {
	r := &router{addresses: Addrs(c.Members()...), owners: map[cluster.Slot]int{}}
	for _, server := range c.Members() {
		direct := server.Options()
		r.clients = append(r.clients, redis.NewClient(&redis.Options{
			Addr: direct.Addr, Username: direct.Username, Password: direct.Password, TLSConfig: direct.TLSConfig, ConnMaxIdleTime: longestIdle,
			Protocol: 2, DisableIdentity: true, DialTimeout: 500 * time.Millisecond, ReadTimeout: 500 * time.Millisecond, MaxRetries: -1, DialerRetries: 1,
		}))
	}
	return r
}

func (r *router) close() {
	for _, client := range r.clients {
		_ = client.Close() // it may be closed already
	}
}

// do runs a command whose second word is its key.
func (r *router) do(command ...any) (string, error) {
	time.Sleep(200 * time.Microsecond) // leaves the processors to the servers
	ctx, slot := context.Background(), cluster.KeySlot(command[1].(string))
	node, asking := r.owners[slot], false
	for range 4 {
		pipeline := r.clients[node].Pipeline()
		if asking {
			pipeline.Do(ctx, "ASKING")
		}
		reply := pipeline.Do(ctx, command...)
		_, failure := pipeline.Exec(ctx)
		if _, answered := errors.AsType[redis.Error](failure); failure != nil && !answered {
			r.owners[slot] = (node + 1) % len(r.clients)
			if opErr, ok := errors.AsType[*net.OpError](failure); ok && opErr.Op == "dial" {
				return "", fmt.Errorf("%w: %w", errNotServed, failure)
			}
			return "", fmt.Errorf("%w: %w", errUnanswered, failure)
		}
		text, err := textOf(reply)
		if err == nil {
			return text, nil
		}
		words := strings.Fields(err.Error())
		if node = slices.Index(r.addresses, words[len(words)-1]); node < 0 {
			return "", fmt.Errorf("%w: %w", errNotServed, err)
		}
		if asking = words[0] == "ASK"; !asking {
			r.owners[slot] = node
		}
	}
	return "", fmt.Errorf("%w: too many redirections", errNotServed)
}
