// This program rebalances the cluster at the given address, with pkg/ alone. A test
// builds it as a module of its own.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

func main() {
	address, err := cluster.ParseAddress(os.Args[1])
	check(err)
	client := cluster.NewClient(cluster.Options{}, address)
	defer client.Close()
	snapshot, err := client.Observe(context.Background())
	check(err)
	ctx, unlock, err := client.Lock(context.Background(), snapshot)
	check(err)
	defer unlock()

	mover := reshard.NewMover(client, reshard.Options{})
	snapshot, err = mover.Prepare(ctx, snapshot)
	check(err)
	plan, err := rebalance.Plan(snapshot, rebalance.Options{UseEmptyMasters: true})
	check(err)
	job, err := mover.Check(ctx, snapshot, plan)
	check(err)
	result, err := job.Run(ctx)
	check(err)
	fmt.Println("moved", result.Slots.Len(), "slots")
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
