package cluster_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// List the masters of a running cluster.
func Example() {
	client := cluster.NewClient(cluster.Options{}, cluster.Address{Host: "127.0.0.1", Port: 7001})
	defer client.Close()

	snapshot, err := client.Observe(context.Background())
	if err != nil {
		log.Print(err)
		return
	}
	for _, master := range snapshot.Masters() {
		fmt.Println(master, master.Slots, master.Reachable())
	}
}

// A snapshot can also be made from saved text, with no server.
func ExampleParseView() {
	view, err := cluster.ParseView(`
4b80a694bede41da8a4bcf7655c2839fea7cdf0c 10.0.0.1:6379@16379 myself,master - 0 0 1 connected 0-8191
0f486974e72919948958984d3d5de8cf03e61d5d 10.0.0.2:6379@16379 master - 0 0 2 connected 8192-16383`)
	if err != nil {
		log.Fatal(err)
	}
	slot := cluster.KeySlot("{user:1}:cart")
	fmt.Println(slot, cluster.NewSnapshot(view).Owner(slot))
	// Output: 10778 10.0.0.2:6379
}

func ExampleSlotSet() {
	owned, err := cluster.ParseSlots("0-99,500")
	if err != nil {
		log.Fatal(err)
	}
	leaving := owned.Lowest(10)
	fmt.Println(leaving, owned.Minus(leaving))
	// Output: 0-9 10-99,500
}

// A program outside the cluster's network opens the connections itself.
func ExampleOptions_dialer() {
	client := cluster.NewClient(cluster.Options{
		Dialer: func(_ context.Context, _, address string) (net.Conn, error) {
			return nil, fmt.Errorf("no port-forward for %s", address) // a real one returns its stream
		},
	}, cluster.Address{Host: "redis-0.redis", Port: 6379})
	defer client.Close()

	_, err := client.Observe(context.Background())
	fmt.Println(err)
	// Output: redis-0.redis:6379: no port-forward for redis-0.redis:6379
}

// A client that lives long reads a mounted secret for each login, and so follows its rotation.
func ExampleOptions_credentials() {
	client := cluster.NewClient(cluster.Options{
		Credentials: func(context.Context) (user, password string, err error) {
			secret, err := os.ReadFile("/run/secrets/redis-password")
			return "rcm", strings.TrimSpace(string(secret)), err
		},
	}, cluster.Address{Host: "127.0.0.1", Port: 7001})
	defer client.Close()

	snapshot, err := client.Observe(context.Background())
	if err != nil {
		log.Print(err)
		return
	}
	fmt.Println(len(snapshot.Nodes), "nodes")
}
