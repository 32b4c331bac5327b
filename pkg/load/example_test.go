package load_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/load"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Plan a rebalance by memory for the cluster that "rcm sandbox up" starts.
func ExampleMeasure() {
	ctx := context.Background()
	client := cluster.NewClient(cluster.Options{}, cluster.Address{Host: "127.0.0.1", Port: 7001})
	defer client.Close()

	snapshot, err := reshard.NewMover(client, reshard.Options{}).Prepare(ctx, nil)
	if err != nil {
		log.Print(err)
		return
	}
	memory, err := load.Measure(ctx, client, snapshot, load.Options{By: load.Memory})
	if err != nil {
		log.Print(err)
		return
	}
	plan, err := rebalance.PlanLoad(snapshot, memory, rebalance.Options{Threshold: 5})
	fmt.Println(plan.Len(), "slots would move", err)
}
