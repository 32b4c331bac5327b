package reshard_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

func ExampleTake() {
	view, err := cluster.ParseView(`aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa 10.0.0.1:7000@17000 myself,master - 0 0 1 connected 0-16383
bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb 10.0.0.2:7000@17000 master - 0 0 2 connected`)
	if err != nil {
		log.Fatal(err)
	}
	// A real snapshot comes from [cluster.Client.Observe].
	target := view.Members[1].ID
	snapshot := cluster.NewSnapshot(view, &cluster.View{Self: target, Members: view.Members})

	plan, err := reshard.Take(snapshot, 100, target)
	if err != nil {
		log.Fatal(err)
	}
	for _, move := range plan.Moves {
		fmt.Println(snapshot.Node(move.From), "->", snapshot.Node(move.To), move.Slots)
	}
	// Output: 10.0.0.1:7000 -> 10.0.0.2:7000 0-99
}

func ExampleMover() {
	move := func(ctx context.Context) error {
		client := cluster.NewClient(cluster.Options{}, cluster.Address{Host: "127.0.0.1", Port: 7001})
		defer client.Close()
		snapshot, err := client.Observe(ctx)
		if err != nil {
			return err
		}
		ctx, unlock, err := client.Lock(ctx, snapshot)
		if err != nil {
			return err
		}
		defer unlock()

		mover := reshard.NewMover(client, reshard.Options{})
		if snapshot, err = mover.Prepare(ctx, snapshot); err != nil {
			return err
		}
		plan, err := reshard.Take(snapshot, 100, snapshot.Masters()[0].ID)
		if err != nil {
			return err
		}
		job, err := mover.Check(ctx, snapshot, plan)
		if err != nil {
			return err
		}
		result, err := job.Run(ctx)
		fmt.Println("moved", result.Slots, "with", result.Keys, "keys")
		return err
	}
	if err := move(context.Background()); err != nil {
		log.Fatal(err)
	}
}
