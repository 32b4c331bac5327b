package apply_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/pkg/apply"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Grow the cluster that "rcm sandbox up --spare 2" starts by one shard.
func ExampleRun() {
	options := apply.Options{Replicas: 1, Wait: time.Minute}
	for port := 7001; port <= 7008; port++ {
		options.Servers = append(options.Servers, cluster.Address{Host: "127.0.0.1", Port: port})
	}
	switch result, err := apply.Run(context.Background(), cluster.Options{}, options); {
	case errors.Is(err, cluster.ErrLocked):
		fmt.Println("another rcm is at work; try again later")
	case err != nil:
		fmt.Println(err)
	default:
		fmt.Println(len(result.Snapshot.Masters()), "masters, and", result.Slots, "slots have moved")
	}
}
