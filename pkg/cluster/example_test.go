package cluster_test

import (
	"context"
	"fmt"
	"log"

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
