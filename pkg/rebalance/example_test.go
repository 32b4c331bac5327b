package rebalance_test

import (
	"fmt"
	"log"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

func ExamplePlan() {
	view, err := cluster.ParseView(`1111111111111111111111111111111111111111 10.0.0.1:7000@17000 myself,master - 0 0 1 connected 0-8191
2222222222222222222222222222222222222222 10.0.0.2:7000@17000 master - 0 0 2 connected 8192-16383`)
	if err != nil {
		log.Fatal(err)
	}
	// A real snapshot comes from [cluster.Client.Observe].
	larger := view.Members[1].ID
	snapshot := cluster.NewSnapshot(view, &cluster.View{Self: larger, Members: view.Members})

	plan, err := rebalance.Plan(snapshot, rebalance.Options{Weights: map[cluster.NodeID]float64{larger: 3}})
	if err != nil {
		log.Fatal(err)
	}
	for _, move := range plan.Moves {
		fmt.Println(move.Slots.Len(), "slots go to", snapshot.Node(move.To))
	}
	// Output: 4096 slots go to 10.0.0.2:7000
}
